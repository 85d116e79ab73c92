import { ConfigInvalid, quote } from '../../errors.js'
import type { UnitOfWorkOptions } from '../types.js'
import type { TransactionOptions } from './query-executor.js'
import type { TransactionFrame } from './transaction-frame.js'

/** From the weakest to the strictest. */
export const ISOLATION_LEVELS = ['read uncommitted', 'read committed', 'repeatable read', 'serializable'] as const

const LONGEST_TIMER_MS = 2 ** 31 - 1

type Rule = [expected: string, accepts: (value: unknown) => boolean]

const oneOf = (choices: readonly string[]): Rule => [
  `one of ${choices.map((choice) => `"${choice}"`).join(', ')}`,
  (value) => choices.some((choice) => choice === value),
]

const integer = (least: number, most: number): Rule => [
  `a whole number from ${least} to ${most}`,
  (value) => Number.isInteger(value) && Number(value) >= least && Number(value) <= most,
]

const RULES: ReadonlyMap<string, Rule> = new Map([
  ['propagation', oneOf(['join', 'nested', 'new'])],
  ['isolationLevel', oneOf(ISOLATION_LEVELS)],
  ['readOnly', ['true or false', (value) => typeof value === 'boolean']],
  ['retries', integer(0, 1000)],
  ['timeoutMs', integer(1, LONGEST_TIMER_MS)],
])

/** Throws `CONFIG_INVALID`. A misspelt key would otherwise run at a weaker isolation level, unnoticed. */
export function checkUnitOptions(options: unknown): UnitOfWorkOptions {
  if (options === undefined) return {}
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new ConfigInvalid('The options of a unit of work must be an object.')
  }
  for (const [key, value] of Object.entries(options)) {
    const rule = RULES.get(key)
    if (!rule) {
      throw new ConfigInvalid(`A unit of work has no option ${quote(key)}. It has: ${[...RULES.keys()].join(', ')}.`)
    }
    const [expected, accepts] = rule
    if (value !== undefined && !accepts(value)) {
      throw new ConfigInvalid(`The option "${key}" of a unit of work must be ${expected}.`)
    }
  }
  return options
}

export function beginWith({ isolationLevel, readOnly, deferrable }: TransactionOptions): string {
  const frame = isolationLevel ? ` isolation level ${isolationLevel}` : ''
  const access = readOnly === undefined ? '' : readOnly ? ' read only' : ' read write'
  return `begin${frame}${access}${deferrable ? ' deferrable' : ''}`
}

/** Running at a weaker level than was asked for would lose updates with no error. */
export function requireIsolation(frame: TransactionFrame, { isolationLevel: wanted }: TransactionOptions): void {
  const actual = frame.options.isolationLevel ?? 'read committed'
  if (!wanted || ISOLATION_LEVELS.indexOf(wanted) <= Math.max(1, ISOLATION_LEVELS.indexOf(actual))) return
  throw new ConfigInvalid(
    `A unit of work asks for "${wanted}" inside one that runs at "${actual}". Set isolationLevel on the outermost unit, or use propagation 'new'.`,
  )
}

/** Whether all of a transaction's statements see the same snapshot. */
export function keepsSnapshot({ isolationLevel }: TransactionOptions): boolean {
  return isolationLevel === 'repeatable read' || isolationLevel === 'serializable'
}
