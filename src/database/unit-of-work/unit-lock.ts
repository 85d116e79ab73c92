import { createHash } from 'node:crypto'
import { ConfigInvalid } from '../../errors.js'
import { BOOLEAN_RULE, checkOptions } from '../../options.js'
import type { LockOptions } from '../types.js'
import type { CheckedStatement } from './lone-statements.js'

export const STALE_SNAPSHOT =
  'unitOfWork.lock() was called at "repeatable read", where the unit does not see what the last holder of the lock saved while it waited. Use "read committed", or "serializable" with retries.'

/** Takes the lock on a tenant's key until its transaction ends, and gives a row if it did. */
export function lockStatement(tenantId: string, key: unknown, options: LockOptions = {}): CheckedStatement {
  if (typeof key !== 'string' && typeof key !== 'bigint' && !Number.isFinite(key)) {
    throw new ConfigInvalid('unitOfWork.lock() takes a string or a number for its key.')
  }
  checkOptions(options, { wait: BOOLEAN_RULE }, 'unitOfWork.lock()')
  // Processes of two releases must agree on this number. A lock with one key never meets the package's own, which have two.
  const number = createHash('sha256').update(`${tenantId}\0${key}`).digest().readBigInt64BE()
  const text =
    options.wait === false
      ? 'select where pg_catalog.pg_try_advisory_xact_lock($1::int8)'
      : 'select from pg_catalog.pg_advisory_xact_lock($1::int8)'
  return { texts: [text], params: [String(number)], arrays: true, prepare: false, kind: 'single', holdsPlace: true }
}
