import type { Sql } from 'postgres'
import { timings } from '../../timings.js'
import { unlessLate } from '../unless-late.js'
import { type CatalogAddress, connect } from './connect.js'
import { type Head, readHead, readServer, type ServerState } from './read-changes.js'

interface Events {
  onNotify(): void
  /** Another connection has taken the place of the last one, and may lead to another server. */
  onReplaced(): void
}

/**
 * The catalog's connection. The driver opens a new one when it closes. This also replaces one that stays open but
 * leads nowhere useful: its packets are dropped, or its server has been left read-only by a switchover.
 */
export class CatalogConnection {
  sql: Sql
  #candidate: Sql | undefined
  #hasAnswered = false
  #readOnlySince: number | undefined
  #lookedAt = Number.NEGATIVE_INFINITY
  #isClosed = false

  constructor(
    private readonly address: CatalogAddress,
    private readonly events: Events,
  ) {
    this.sql = this.#connect()
  }

  /** Reads the catalog's head, on the best connection to be had. Call it while nothing else of length runs on `sql`. */
  async head(purpose: 'read' | 'write'): Promise<Head> {
    const head = await this.#read()
    if (!head.server.isReadOnly) this.#readOnlySince = undefined
    else if (this.#isTimeToLook(purpose) && (await this.#moveToPrimary(head.server))) return this.#read()
    return head
  }

  async close(): Promise<void> {
    this.#isClosed = true
    await Promise.all([this.sql.end({ timeout: 1 }), this.#candidate?.end({ timeout: 0 })])
  }

  async #read(): Promise<Head> {
    const isOpen = this.#hasAnswered
    this.#hasAnswered = false
    let head = await (isOpen ? unlessLate(readHead(this.sql), timings.catalogSilenceMs) : readHead(this.sql))
    if (!head) {
      if (!this.#isClosed) this.#replace(this.#connect())
      head = await readHead(this.sql)
    }
    this.#hasAnswered = true
    return head
  }

  #isTimeToLook(purpose: 'read' | 'write'): boolean {
    const now = performance.now()
    this.#readOnlySince ??= now
    const isUrgent = purpose === 'write' || now - this.#readOnlySince < timings.switchoverMs
    return (
      !this.#isClosed &&
      now - this.#lookedAt >= (isUrgent ? timings.catalogPrimaryPauseMs : timings.catalogPrimaryLaterPauseMs)
    )
  }

  /** Tries a second connection, and keeps the first unless that is better: a change means reading every tenant again. */
  async #moveToPrimary(current: ServerState): Promise<boolean> {
    const candidate = this.#connect()
    this.#candidate = candidate
    const found = await readServer(candidate).catch(() => undefined)
    this.#candidate = undefined
    this.#lookedAt = performance.now()
    // A role that may only read can be read-only on the new primary too.
    const isBetter = found && (!found.isReadOnly || (!found.isStandby && found.startedAt !== current.startedAt))
    if (!isBetter || this.#isClosed) {
      void candidate.end({ timeout: 1 })
      return false
    }
    this.#replace(candidate)
    return true
  }

  #replace(sql: Sql): void {
    void this.sql.end({ timeout: 0 })
    this.sql = sql
    this.events.onReplaced()
  }

  #connect(): Sql {
    return connect(this.address, this.events.onNotify)
  }
}
