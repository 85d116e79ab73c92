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

/**
 * The DO block or procedure, with each COMMIT in its body made a statement that does nothing. One that committed by
 * itself could be cut off half-way with no record of that, and would drop the settings that keep it to its tenant.
 */
export function withoutInnerCommits(statement: string): string {
  if (!/\bcommit\b/i.test(statement)) return statement
  const list = withBody(TokenList.of(statement))
  let result = statement
  for (let at = 1; at < list.length; at++) {
    const words = /^commit (?:and (?:no )?chain )?;/.exec(list.phrase(at, 5))?.[0].split(' ').length
    if (words === undefined || !list.is(at - 1, ';', 'begin', 'then', 'else', 'loop')) continue
    const { start, end } = list.range({ from: at, to: at + words - 1 })
    result = result.slice(0, start) + 'NULL'.padEnd(end - start) + result.slice(end)
  }
  return result
}
