import { lex, type Token } from '../../sql/lexer.js'
import { TokenList } from '../../sql/token-list.js'

export const MAKES_A_ROUTINE = /^create (?:or replace )?(?:function|procedure) /

/** A statement's tokens, with the body of a DO block or a function read as the SQL that it is. */
export function withBody(list: TokenList): TokenList {
  const body = list.tokens.some(({ kind }) => kind === 'dollar') ? bodyOf(list) : undefined
  if (body?.kind !== 'dollar') return list
  const tagLength = (body.end - body.start - body.value.length) / 2
  return new TokenList(
    list.tokens.flatMap((token) => (token === body ? lex(body.value, body.start + tagLength) : token)),
  )
}

/** The body of a DO block or a function, if it is in SQL or PL/pgSQL. */
export function bodyOf(list: TokenList, statement = list.all): Token | undefined {
  const isRoutine = MAKES_A_ROUTINE.test(list.phrase(statement.from, 5))
  if (!isRoutine && list.word(statement.from) !== 'do') return undefined
  // A parameter or a result column may be called `language` too, but those are in brackets.
  const outer = list.outer(statement)
  const language = list.tokens[outer.find((at) => list.word(at - 1) === 'language') ?? -1]
  if (!['plpgsql', 'sql'].includes(language?.value.toLowerCase() ?? 'plpgsql')) return undefined
  const follows = (at: number) => (isRoutine ? list.word(at - 1) === 'as' : list.word(at - 1) !== 'language')
  return list.tokens[outer.find((at) => list.text(at) !== undefined && follows(at)) ?? -1]
}
