import { lex, type Token } from '../../sql/lexer.js'
import { type Span, TokenList } from '../../sql/token-list.js'

export const MAKES_A_ROUTINE = /^create (?:or replace )?(?:function|procedure) /

/** A statement's tokens, with the body of a DO block or a function read as the SQL that it is. */
export function withBody(tokens: readonly Token[]): Token[] {
  if (!tokens.some(({ kind }) => kind === 'dollar')) return [...tokens]
  const body = bodyOf(new TokenList(tokens), { from: 0, to: tokens.length })
  if (body?.kind !== 'dollar') return [...tokens]
  const tagLength = (body.end - body.start - body.value.length) / 2
  return tokens.flatMap((token) => (token === body ? lex(body.value, body.start + tagLength) : token))
}

/** The body of a DO block or a function, if it is in SQL or PL/pgSQL. */
export function bodyOf(list: TokenList, statement: Span): Token | undefined {
  const isRoutine = MAKES_A_ROUTINE.test(list.phrase(statement.from, 5))
  if (!isRoutine && list.word(statement.from) !== 'do') return undefined
  // A parameter or a result column may be called `language` too, but those are in brackets.
  const outer = list.outer(statement)
  const language = list.tokens[outer.find((at) => list.word(at - 1) === 'language') ?? -1]
  if (!['plpgsql', 'sql'].includes(language?.value.toLowerCase() ?? 'plpgsql')) return undefined
  const follows = (at: number) => (isRoutine ? list.word(at - 1) === 'as' : list.word(at - 1) !== 'language')
  return list.tokens[outer.find((at) => list.text(at) !== undefined && follows(at)) ?? -1]
}
