import { TokenList } from '../../sql/token-list.js'
import { withBody } from './body.js'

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
