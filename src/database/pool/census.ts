import type { Sql } from 'postgres'
import { selectOn } from '../../postgres/select.js'

/** The first key of the advisory locks by which processes announce their connects: "tcap" in ASCII. */
const CLAIM_CLASS = 0x74636170

const setting = (name: string) => `coalesce(pg_catalog.current_setting('${name}', true)::int, 0)`

/** The connections that a server accepts from ordinary roles, as an SQL expression. */
export const SLOTS = `${setting('max_connections')} - ${setting('superuser_reserved_connections')} - ${setting('reserved_connections')}`

/** Advisory locks belong to one database, but `pg_locks` shows those of every database to every role. */
const CLAIMS = `
  select coalesce(pg_catalog.sum(objid::int8), 0) as claimed from pg_catalog.pg_locks
  where locktype = 'advisory' and classid = ${CLAIM_CLASS} and objsubid = 2 and pid <> pg_catalog.pg_backend_pid()`

/** An ordinary role isn't told the type of another role's backend. It takes one with a role and a database for a client. */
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
export interface Census {
  readonly server: number
  /** Only the roles and databases that have a connection limit of their own, and a connection. */
  readonly roles: ReadonlyMap<string, number>
  readonly databases: ReadonlyMap<string, number>
  /** Connects that other processes may have under way, which the server doesn't show yet. */
  readonly claimed: number
}

/** A pooler gives its client a key of its own making, where Postgres gives the backend's process id. */
export async function isDirect(sql: Sql): Promise<boolean> {
  const rows = await sql.unsafe('select pg_catalog.pg_backend_pid()').transform(false).raw()
  return Number(String(rows[0]?.[0])) === rows.state.pid
}

/** Replaces the session's claim. The lock is shared, so it never waits or makes another process wait. */
export async function announce(sql: Sql, claim: number, previous: number): Promise<void> {
  if (claim === previous) return
  const calls = [
    claim > 0 && `pg_catalog.pg_try_advisory_lock_shared(${CLAIM_CLASS}, ${claim})`,
    previous > 0 && `pg_catalog.pg_advisory_unlock_shared(${CLAIM_CLASS}, ${previous})`,
  ]
  await sql.unsafe(`select ${calls.filter(Boolean).join(', ')}`).raw()
}

/**
 * Call after `announce`: of two processes that grow at once, at least one then sees the other's claim. Claims are read
 * before clients, so a connect that ends in between is counted twice rather than not at all.
 */
export async function takeCensus(sql: Sql, readsClaims: boolean): Promise<Census> {
  const select = selectOn(sql)
  const [claims] = readsClaims ? await select<{ claimed: number }>(CLAIMS) : []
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
    claimed: claims?.claimed ?? 0,
  }
}
