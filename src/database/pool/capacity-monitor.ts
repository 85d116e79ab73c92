import { LOCK_CLASS } from '../../postgres/markers.js'
import { isDirect, selectOn } from '../../postgres/select.js'
import { timings } from '../../timings.js'
import type { Connection } from './connection.js'
import type { DatabasePool, Destination } from './database-pool.js'

const setting = (name: string) => `coalesce(pg_catalog.current_setting('${name}', true)::int, 0)`

/** The connections that a server accepts from ordinary roles, as an SQL expression. */
export const SLOTS = `${setting('max_connections')} - ${setting('superuser_reserved_connections')} - ${setting('reserved_connections')}`

/** Advisory locks belong to one database, but `pg_locks` shows those of every database to every role. */
const ANNOUNCED = `
  select coalesce(pg_catalog.sum(objid::int8), 0) as announced from pg_catalog.pg_locks
  where locktype = 'advisory' and classid = ${LOCK_CLASS.capacity} and objsubid = 2 and pid <> pg_catalog.pg_backend_pid()`

/**
 * An ordinary role isn't told the type of another role's backend. It takes one with a role and a database for a client.
 * A role that may not read pg_stat_activity and pg_locks can't count, and its cap stays at 50.
 */
const COUNTS = `
  with clients as (
    select usesysid, datid from pg_catalog.pg_stat_activity
    where usesysid is not null and datid is not null and coalesce(backend_type, 'client backend') = 'client backend'
  )
  select 'server' as kind, '' as name, ${SLOTS} as slots, ${setting('max_connections')} as size, pg_catalog.count(*) as used
  from clients
  union all
  select 'role', rolname::text, rolconnlimit, rolconnlimit, pg_catalog.count(*)
  from clients join pg_catalog.pg_roles r on r.oid = usesysid
  where rolconnlimit >= 0 and not rolsuper group by rolname, rolconnlimit
  union all
  select 'database', datname::text, datconnlimit, datconnlimit, pg_catalog.count(*)
  from clients join pg_catalog.pg_database d on d.oid = datid
  where datconnlimit >= 0 group by datname, datconnlimit`

interface Count {
  kind: 'server' | 'role' | 'database'
  name: string
  slots: number
  size: number
  used: number
}

/** How many more connections each limit allows with a fifth of it left free. A negative number is an excess. */
export interface SpareCapacity {
  readonly server: number
  /** Only the roles and databases that have a connection limit of their own, and a connection. */
  readonly roles: ReadonlyMap<string, number>
  readonly databases: ReadonlyMap<string, number>
  /** Connects that other processes may have under way, which the server doesn't show yet. */
  readonly announced: number
}

/** One of the pool's connections, kept from tenants for a while. It counts the server's clients, and announces our connects. */
export class CapacityMonitor {
  #announced = 0
  #isDirect: boolean | undefined

  constructor(
    readonly databasePool: DatabasePool,
    readonly connection: Connection,
  ) {}

  /** It is due to be closed, may lead to a former primary, or is a connection that its tenants can't replace. */
  get mustStop(): boolean {
    const { connection, databasePool } = this
    if (performance.now() > connection.expiresAt || connection.isReadOnly !== connection.openedReadOnly) {
      connection.retired = true
    }
    return connection.retired || !CapacityMonitor.canComeFrom(databasePool)
  }

  static canComeFrom(databasePool: DatabasePool): boolean {
    const { destination, isCentral, users, failure } = databasePool
    return destination.use !== 'once' && !isCentral && users > 0 && !failure
  }

  /** Resolves with nothing behind a pooler, whose backends are not ours to count or to leave a lock on. */
  count(connects: number, readsOthers: boolean): Promise<SpareCapacity | undefined> {
    const count = async () => {
      this.#isDirect ??= await isDirect(this.connection.sql)
      if (!this.#isDirect) return undefined
      // In this order: of two processes that grow at once, at least one then sees what the other has announced.
      await this.#announce(connects)
      return this.#readCapacity(readsOthers)
    }
    return this.connection.awaitOrSever(timings.capacityAnswerMs, count())
  }

  /** Leaves the connection fit to be lent, or retired. */
  async stop(): Promise<void> {
    await this.connection.awaitOrSever(timings.capacityAnswerMs, this.#announce(0)).catch(() => {})
  }

  /** Replaces the session's advisory lock. The lock is shared, so it never waits or makes another process wait. */
  async #announce(connects: number): Promise<void> {
    const previous = this.#announced
    if (connects === previous) return
    this.#announced = connects
    const calls = [
      connects > 0 && `pg_catalog.pg_try_advisory_lock_shared(${LOCK_CLASS.capacity}, ${connects})`,
      previous > 0 && `pg_catalog.pg_advisory_unlock_shared(${LOCK_CLASS.capacity}, ${previous})`,
    ]
    try {
      await this.connection.sql.unsafe(`select ${calls.filter(Boolean).join(', ')}`).raw()
    } catch (error) {
      // There is no telling which locks the session holds now.
      this.connection.retired = true
      throw error
    }
  }

  /** Announced connects are read before clients, so one that ends in between is counted twice rather than not at all. */
  async #readCapacity(readsOthers: boolean): Promise<SpareCapacity> {
    const select = selectOn(this.connection.sql)
    const [others] = readsOthers ? await select<{ announced: number }>(ANNOUNCED) : []
    const counts = await select<Count>(COUNTS)
    const spareOf = (wanted: Count['kind']) =>
      new Map(
        counts
          .filter(({ kind }) => kind === wanted)
          .map(({ name, slots, size, used }) => [name, slots - Math.ceil(size / 5) - used]),
      )
    return {
      server: spareOf('server').get('') ?? 0,
      roles: spareOf('role'),
      databases: spareOf('database'),
      announced: others?.announced ?? 0,
    }
  }
}

/** What a count leaves for this process, less each connection that is opened on the strength of it. */
export class SpareRoom {
  #server: number
  readonly #roles: Map<string, number>
  readonly #databases: Map<string, number>

  /** `connecting` is where this process's own connects led as the count began, which it may not have counted. */
  constructor({ server, roles, databases, announced }: SpareCapacity, connecting: Iterable<Destination>) {
    // An announcement doesn't say for which role or database it is, so it counts against all of them.
    const unannounced = (spare: ReadonlyMap<string, number>) =>
      new Map([...spare].map(([name, count]) => [name, count - announced]))
    this.#server = server - announced
    this.#roles = unannounced(roles)
    this.#databases = unannounced(databases)
    for (const destination of connecting) this.take(destination)
  }

  fits({ user, database }: Destination): boolean {
    return Math.min(this.#server, this.#roles.get(user) ?? 1, this.#databases.get(database) ?? 1) > 0
  }

  take({ user, database }: Destination): void {
    this.#server--
    decrement(this.#roles, user)
    decrement(this.#databases, database)
  }
}

function decrement(counts: Map<string, number>, name: string): void {
  const count = counts.get(name)
  if (count !== undefined) counts.set(name, count - 1)
}
