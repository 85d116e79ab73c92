import postgres, { type Sql } from 'postgres'
import { within } from '../../async.js'
import { requireConnectionString } from '../../config/connection-strings/connection-string.js'
import { type DriverOptions, driverOptions } from '../../config/connection-strings/driver-options.js'
import { timings } from '../../timings.js'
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
    const reconnect = () => {
      if (!this.#isClosed) this.#replace(this.#connect())
      return readHead(this.sql)
    }
    const head = await (isOpen ? within(timings.catalogSilenceMs, readHead(this.sql), reconnect) : readHead(this.sql))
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

/** Where the catalog is, and the user's driver options for it. */
export interface CatalogAddress {
  readonly url: string
  readonly options: DriverOptions
}

/**
 * The catalog's own options, if there are any. Otherwise it shares the tenants' way to log in, but only where it has
 * no password and they have one: their `ssl` or `socket` may be meant for quite another server.
 */
export function catalogAddress(
  url: string,
  own: DriverOptions | undefined,
  tenants: DriverOptions = {},
): CatalogAddress {
  if (own) return { url, options: own }
  const { password: ownPassword, parameters } = requireConnectionString(url)
  const { pass, password = pass, ssl, sslnegotiation, channel_binding, require_auth, socket } = tenants
  if (ownPassword || !password) return { url, options: {} }
  const hasOwnTls = parameters.has('sslrootcert') || parameters.get('sslmode') === 'disable'
  const shared = { password, require_auth, socket, ...(!hasOwnTls && { ssl, sslnegotiation, channel_binding }) }
  return { url, options: Object.fromEntries(Object.entries(shared).filter(([, value]) => value !== undefined)) }
}

/** One connection, which sets no session state and keeps no process alive while it is idle. */
export function connect({ url, options: given }: CatalogAddress, onnotify?: () => void): Sql {
  // The catalog's queries rely on the driver's own way of reading results.
  const { types, transform, infer, ...own } = given
  const options = driverOptions(url, own)
  return postgres({
    ...options,
    connection: { ...options.connection, application_name: 'fastify-tenantry catalog' },
    max: 1,
    // A pooler may give the server away when the first of two pipelined queries ends, and never answer the second.
    max_pipeline: 1,
    prepare: false,
    fetch_types: false,
    unref_sockets: true,
    max_lifetime: null,
    backoff: 0,
    connect_timeout: Math.min(options.connect_timeout || 5, 5),
    query_timeout: own.query_timeout ?? 15,
    cancel_timeout: own.cancel_timeout ?? 2,
    onnotice: own.onnotice ?? false,
    onnotify,
  })
}
