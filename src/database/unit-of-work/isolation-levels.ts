import { ConfigInvalid } from '../../errors.js'
import type { TransactionOptions } from './query-executor.js'
import type { TransactionFrame } from './transaction-frame.js'
import { ISOLATION_LEVELS } from './unit-options.js'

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
