import { createHash } from 'node:crypto'
import type { TenantRecord } from '../config/types.js'

/*
 * Every name, comment and lock by which the package finds its own things in a database. Processes of two releases run
 * side by side, and users' databases hold what earlier releases wrote, so none of these may change.
 */

// Settings. Policies and triggers that are stored in the database read them.
export const TENANT_SETTING = 'tenantry.tenant_id'
/** Null with no tenant, and so equal to nothing. The bare setting reads as '' once a transaction has used it. */
export const CURRENT_TENANT = `nullif(current_setting('${TENANT_SETTING}', true), '')`
/** The transfer's policy applies only while this is on. */
export const TRANSFER_SETTING = 'tenantry.transfer'
/** The triggers of shared tables don't fire while this is off. */
export const TRIGGERS_SETTING = 'tenantry.fire_triggers'

/** Starts the name of every table, sequence, function and trigger that the package makes, apart from drizzle's ledger. */
export const OWN_PREFIX = '__tenantry_'

// Ledgers. A `schema` tenant's lies in its schema, so that it is dumped, moved and dropped with the tables it describes.
export const LEDGER = '__drizzle_migrations'
export const DRIZZLE_SCHEMA = 'drizzle'
export const DATABASE_LEDGER = `${DRIZZLE_SCHEMA}.${LEDGER}`
/** The files whose shared statements have run in a database of `schema` tenants. */
export const SHARED_LEDGER = `${DRIZZLE_SCHEMA}.${OWN_PREFIX}shared_migrations`
export const ledgerSchemaOf = ({ schemaName }: TenantRecord) => schemaName ?? DRIZZLE_SCHEMA
/** The comment on the ledger of a tenant whose `create` has not ended: the tables beside it are that create's own. */
export const creatingComment = (id: string) => `tenantry: creating ${id}`
/** The comment on a ledger of another name whose entries were copied. It holds no tenant's data. */
export const FORMER_LEDGER = 'tenantry: former ledger'
/** Starts the comment on a ledger's `hash` column. JSON follows, which says how far each unfinished file has got. */
export const UNFINISHED_PREFIX = 'tenantry: unfinished '

// A relation that a migration closed to `row` tenants has these two policies, or this comment, which JSON follows.
export const CLOSING_POLICY = 'tenantry_closed'
export const COMPANION_POLICY = 'tenantry_closed_companion'
export const CLOSURE_PREFIX = 'Closed by tenantry migrate: '

// Transfers
/** Lets the owner reach a tenant's rows for as long as a transfer runs. */
export const TRANSFER_POLICY = `${OWN_PREFIX}transfer`
/** A line in a database's comment, which can be read from any other database of the server. */
export const LEFTOVER_FLAG = 'fastify-tenantry: holds data that no tenant uses. See "tenantry doctor".'
/** Starts the name of a mark: the sequence whose comment says what a copy is, and whose value is its fence's switch. */
export const MARK_PREFIX = `${OWN_PREFIX}copy_`
export const OPEN = 1
export const CLOSED = 2
/** The SQLSTATE with which the fence refuses a write. */
export const FENCED = 'TN001'

/** The name of the mark, which the fence's function and triggers have too. */
export function markName({ isolation, tenantValue }: TenantRecord): string {
  const owner = isolation === 'row' ? `row ${tenantValue}` : isolation
  return MARK_PREFIX + createHash('sha256').update(owner).digest('hex').slice(0, 16)
}

/** The table in which a move logs the tenant's changes. The names of the log's functions and triggers start with it. */
export const logName = (record: TenantRecord) => markName(record).replace(MARK_PREFIX, `${OWN_PREFIX}log_`)

/** The first key of each kind of advisory lock. Each is four letters in ASCII. */
export const LOCK_CLASS = {
  /** "tent": the right to change the ledgers of one schema, and what they describe. */
  ledger: 0x74656e74,
  /** "tenm": an operation on one tenant. */
  tenant: 0x74656e6d,
  /** "tenc": a transfer is claiming a place in this database. */
  claim: 0x74656e63,
  /** "tenf": shared by a tenant's writers, and taken alone to close its fence. */
  writer: 0x74656e66,
  /** "tenl": a mover's lease. Its log takes entries only while the mover has this lock. */
  lease: 0x74656e6c,
  /** "tnry": a reservation in the catalog. The second key is 0 while the catalog's tables are made. */
  catalog: 0x746e7279,
  /** "tcap": the second key is how many connects a process has under way. */
  capacity: 0x74636170,
} as const
