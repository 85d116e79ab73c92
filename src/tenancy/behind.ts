import { within } from '../async.js'
import type { TenantRecord } from '../config/types.js'
import { markBehind, quote } from '../errors.js'
import type { Logger } from '../log.js'
import { timings } from '../timings.js'

/**
 * Gives the function that is told of each statement which failed for a missing column, table, type or function. If the
 * tenant has migrations pending, it says so in the log, and marks the error so that the client gets 503. An error of
 * the application's own SQL looks the same, so the ledger is read at most once in a while for each tenant.
 */
export function noticeTenantsBehind(readPending: (record: TenantRecord) => Promise<string[]>, log: Logger) {
  const looks = new WeakMap<TenantRecord, { pending: Promise<string[]>; at: number }>()
  const logged = new WeakMap<TenantRecord, string>()

  async function look(record: TenantRecord): Promise<string[]> {
    const pending = await readPending(record).catch(() => [])
    if (pending.length > 0 && logged.get(record) !== pending.join()) {
      const tags = pending.map((tag) => quote(tag)).join(', ')
      log.error({ tenantId: record.id, pending }, `The tenant is behind: it lacks ${tags}. Run "tenantry migrate".`)
    }
    logged.set(record, pending.join())
    return pending
  }

  return async (record: TenantRecord, error: unknown): Promise<void> => {
    let last = looks.get(record)
    if (last === undefined || performance.now() - last.at > timings.behindLookEveryMs) {
      last = { pending: within(timings.behindLookMs, look(record), () => []), at: performance.now() }
      looks.set(record, last)
    }
    if ((await last.pending).length > 0 && error instanceof Error) markBehind(error)
  }
}
