import { samePlace } from '../config/conflicts/database-parts.js'
import { parseConnectionString } from '../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../config/types.js'

/**
 * One customer's time under an id. Its containers come and go, and all have this in common. An id alone would not do,
 * because a new customer can take it.
 */
export interface TenantLife {
  /** The latest record that is known to be this customer's. */
  record: TenantRecord
  /** What came after it, if the record got another place with no hold. That may have been a move, or a new customer. */
  next?: TenantLife
}

/** The lives of the tenants that this process has served, and that have not been removed. */
export class TenantLives {
  readonly #lives = new Map<string, TenantLife>()

  of(record: TenantRecord): TenantLife {
    const known = this.#lives.get(record.id)
    if (known && sameRows(known.record, record)) return known
    const life = { record }
    if (known) known.next = life
    this.#lives.set(record.id, life)
    return life
  }

  /** A record that comes during a hold is the same customer's, whatever its place. */
  changed(record: TenantRecord, hasHold: boolean): void {
    const known = this.#lives.get(record.id)
    if (known) (hasHold ? known : this.of(record)).record = record
  }

  end(id: string): void {
    this.#lives.delete(id)
  }
}

/** Another password, role or parameter leads to the same rows. */
function sameRows(one: TenantRecord, other: TenantRecord): boolean {
  if (!samePlace(one, { ...other, connectionString: one.connectionString })) return false
  if (one.connectionString === other.connectionString) return true
  const [from, to] = [parseConnectionString(one.connectionString), parseConnectionString(other.connectionString)]
  return from.server === to.server && from.database === to.database
}
