import { ConfigInvalid } from '../../errors.js'
import { BOOLEAN_RULE, checkOptions, choiceRule, integerRule, type OptionRules } from '../../options.js'
import { LONGEST_TIMER_MS } from '../../timings.js'
import type { UnitOfWorkOptions } from '../types.js'
import type { TransactionOptions } from './query-executor.js'
import type { TransactionFrame } from './transaction-frame.js'

/** From the weakest to the strictest. */
const ISOLATION_LEVELS = ['read uncommitted', 'read committed', 'repeatable read', 'serializable'] as const

const RULES: OptionRules = {
  propagation: choiceRule(['join', 'nested', 'new']),
  isolationLevel: choiceRule(ISOLATION_LEVELS),
  readOnly: BOOLEAN_RULE,
  retries: integerRule(0, 1000),
  timeoutMs: integerRule(1, LONGEST_TIMER_MS),
}

/** Throws `CONFIG_INVALID`. A misspelt key would otherwise run at a weaker isolation level, unnoticed. */
export function checkUnitOptions(options: unknown = {}): UnitOfWorkOptions {
  checkOptions(options, RULES, 'a unit of work')
  return options as UnitOfWorkOptions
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
