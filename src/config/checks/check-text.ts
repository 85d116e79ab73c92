import { isData } from '../data.js'
import { parseJsonc, withLines } from '../jsonc/parse-jsonc.js'
import { parseSpan, type Span, withEmptySpans } from '../jsonc/tenant-spans.js'
import type { Pausable } from '../pausable.js'
import { type CheckedConfig, checkValue, type Origin } from './check-config.js'
import { countOf, invalid, type Problem } from './problems.js'

/**
 * Checks the whole text of a tenants file, and throws `CONFIG_INVALID` with every problem and its line. The parser
 * can't pause, so it gets each of the `spans` on its own, and then the rest. The spans don't change the outcome.
 */
export function* checkText(
  text: string,
  spans: readonly Span[],
  name: string,
  origin: Origin,
): Pausable<CheckedConfig> {
  const tenants: unknown[] = []
  for (const span of spans) {
    tenants.push(parseSpan(text, span))
    yield
  }
  const isUnread = (index: number) => tenants[index] === undefined
  let problems: Problem[] = []
  const raw = parseJsonc(yield* withEmptySpans(text, spans, isUnread, false), problems)
  yield
  if (problems.length > 0) {
    // Once more, for their lines and columns.
    problems = []
    parseJsonc(yield* withEmptySpans(text, spans, isUnread, true), problems)
  }

  const listed: unknown[] = isData(raw) && Array.isArray(raw.tenants) ? raw.tenants : []
  const positions = listed.flatMap((item, position) => (isData(item) ? position : []))
  for (const [index, position] of positions.entries()) listed[position] = tenants[index] ?? listed[position]
  const config = raw === undefined ? undefined : yield* checkValue(raw, origin, problems)
  if (config && problems.length === 0) return config

  const faulty = new Set(problems.flatMap(({ path }) => (path[0] === 'tenants' ? path[1] : [])))
  const shown = yield* withEmptySpans(text, spans, (index) => isUnread(index) || faulty.has(positions[index]), true)
  const placed = withLines(shown, problems)
  yield
  throw invalid(`${name} has ${countOf(problems)}`, placed, 'The file')
}
