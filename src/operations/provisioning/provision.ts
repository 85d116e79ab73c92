import type { Sql } from 'postgres'
import type { TenantInput, TenantRecord } from '../../config/types.js'
import { checkIsolation, describeProblems } from '../../database/isolation/isolation-checks.js'
import { ProvisioningFailed, quote } from '../../errors.js'
import { readIdentity } from '../../postgres/database-identity.js'
import { DATABASE_LEDGER, LEDGER } from '../../postgres/markers.js'
import { placeOf, serverOf } from '../../postgres/places.js'
import { IS_USER_SCHEMA, isOfExtension, QUALIFIED, RELATIONS } from '../../postgres/predicates.js'
import { explain, isMissingDatabase } from '../../postgres/sqlstates.js'
import { applyPending, filesTagged, obstacleTo } from '../migrations/apply-pending.js'
import { clearCreating, exists, isCreating, setCreating } from '../migrations/ledger.js'
import type { MigrationFile } from '../migrations/migration-files.js'
import { readTargetStates, type TargetState } from '../migrations/target-state.js'
import { readFilesForNewTenant } from '../migrations/warnings.js'
import { provisioningFailed } from '../operation.js'
import { checkNotCatalog, checkNotCentral, checkNotShared, clashingUrls } from '../places/identity.js'
import { locate } from '../places/locate.js'
import { createDatabase } from '../places/maintenance-database.js'
import { makeRole } from '../places/tenant-role.js'
import type { Operation } from '../types.js'
import { checkSpelling } from './row-spelling.js'
import { tableWithRowsOf } from './tenant-rows.js'

export interface ProvisionOptions {
  /** Takes over the data that is there. */
  adopt?: boolean
  /** The tags of the files that the adopted tables already have. */
  markApplied?: readonly string[]
  /** Default: all the files of the folder. */
  files?: readonly MigrationFile[]
  /** What to do about data that is there, for the refusal. */
  advice?: string
  /** A check of a place that was there already, before anything is built in it. */
  checkExisting?: () => Promise<void>
}

/** Makes a new tenant's database or schema ready to serve, and leaves it marked. `others` are the tenants so far. */
export async function provision(
  operation: Operation,
  record: TenantRecord,
  others: readonly TenantRecord[],
  options: ProvisionOptions,
): Promise<void> {
  const { sessions, directory } = operation
  const warn = (problem: string, fix: string) => operation.log.warn({ tenantId: record.id }, `${problem} ${fix}`)
  const { adopt, files = await readFilesForNewTenant(directory.deployment.migrations, warn) } = options
  const applying = { files, warn, marked: filesTagged(files, options.markApplied) }
  await makeRole(operation, record, others)
  const found = await readState(operation, record, others, files)
  const isNew = isMissingDatabase(found.error)
  if (found.error !== undefined && !isNew) throw found.error
  // Without `adopt`, tables that are there are refused below, whatever their past.
  const obstacle = obstacleTo(adopt ? found : { ...found, doubt: undefined }, applying)
  if (obstacle) throw new ProvisioningFailed(obstacle)
  if (isNew) await createDatabase(sessions, record, others)
  // Only a database that exists can say which roles log in to it, and which other tenants live there.
  const current = isNew ? await readState(operation, record, others, files, false) : found
  const { target, error } = current
  if (error !== undefined) throw error
  await checkNotCatalog(operation, record)
  await checkNotCentral(operation, record)

  if (!isNew) await options.checkExisting?.()
  const held = await checkEmpty(operation, record, { ...options, files }, target.record)
  // An empty database or schema may be a namesake's that is yet to be migrated. For one that was just made, tenants on
  // other hosts are not asked, so that another server's outage does not stop the create.
  const urlsOf = clashingUrls(record)
  const isNear = (url: string) => serverOf(url) === serverOf(record.connectionString)
  await checkNotShared(sessions, record, others, (other) => urlsOf(other).filter((url) => !isNew || isNear(url)))
  if (adopt && record.isolation === 'row') {
    const neighbours = target.records.filter(({ id }) => id !== record.id)
    await sessions.open(target, (session) => checkSpelling(session, record, neighbours))
  }

  await applyPending(sessions, current, {
    ...applying,
    // Adopted data is never marked: if this create fails, the next must be told to adopt it too.
    async also(tx) {
      if (record.isolation !== 'row' && held === undefined) await setCreating(tx, record, true)
    },
  })
  await checkServes(operation, record)
}

/** Refuses a place that holds data which is not to be adopted. Gives what it holds, in words. */
export function checkEmpty(
  { sessions }: Operation,
  record: TenantRecord,
  options: ProvisionOptions & { files: readonly MigrationFile[] },
  owner = record,
): Promise<string | undefined> {
  const { adopt, files, advice = "If that data is this tenant's, create it with adopt (--adopt)." } = options
  return sessions.open({ record: owner }, async ({ sql }) => {
    const held = await dataHeld(sql, record, files)
    if (held === undefined || adopt || (await isCreating(sql, record))) return held
    // To whoever signs up, an id whose data is still there is as good as taken.
    throw provisioningFailed(`The ${placeOf(record)} already holds ${held}. ${advice}`, 'id-taken')
  })
}

export async function readState(
  { sessions }: Operation,
  record: TenantRecord,
  all: readonly TenantRecord[],
  files: readonly MigrationFile[],
  listsFirst = true,
): Promise<TargetState> {
  const tenants = [record, ...all.filter(({ id }) => id !== record.id)]
  const { targets, identities } = await locate(sessions, [record], tenants, { listsFirst })
  const [found] = await readTargetStates(sessions, targets, files, { listsFirst, identities })
  if (found === undefined) throw new Error(`Tenant "${record.id}" has no target.`)
  return found
}

/** Connects as the application will, and makes the checks that would otherwise refuse its first request. */
export async function checkServes({ sessions, schema }: Operation, record: TenantRecord): Promise<void> {
  const { role, problems } = await sessions.open({ record, url: record.connectionString }, async ({ select }) => ({
    role: (await readIdentity(select)).role,
    problems: await checkIsolation(select, record, schema),
  }))
  if (problems.length === 0) return
  throw new ProvisioningFailed(`It would not be isolated as role ${quote(role)}:\n${describeProblems(problems)}`)
}

/** What a new tenant would find there, in words. */
async function dataHeld(sql: Sql, record: TenantRecord, files: readonly MigrationFile[]): Promise<string | undefined> {
  const isRow = record.isolation === 'row'
  if (isRow) {
    const table = await tableWithRowsOf(sql, record)
    if (table !== undefined) return `rows of a tenant ${quote(record.tenantValue)}, in ${table}`
    // Other tenants' tables are expected here, if they came from these migrations.
    if (files.length === 0 || (await exists(sql, DATABASE_LEDGER))) return undefined
  }
  const [table] = await sql.unsafe<{ name: string }[]>(
    `select ${QUALIFIED} as name from ${RELATIONS}
    where c.relkind in ('r', 'p', 'm', 'f') and ${IS_USER_SCHEMA} and not ${isOfExtension('pg_class', 'c.oid')}
      and c.relname <> '${LEDGER}' and $1::text in ('', n.nspname)
    order by 1 limit 1`,
    [isRow ? 'public' : (record.schemaName ?? '')],
  )
  return table && `tables, such as ${table.name}`
}

/** Makes and fills the place of a tenant that is reserved, and that does not serve yet. `others` are the tenants so far. */
type BuildPlace = (record: TenantRecord, others: readonly TenantRecord[]) => Promise<void>

/** Reserves the tenant's id, hosts and place, awaits `build`, and only then stores the tenant. */
export async function createWith(operation: Operation, input: TenantInput, build: BuildPlace): Promise<TenantRecord> {
  const { directory, drained } = operation
  const others = await directory.list()
  const created = await directory.create(input, async (record) => {
    // A removed tenant of this id may still be writing, and what it writes must count as data that is there.
    await drained(record.id)
    await build(record, others)
    operation.databases.recheck()
  })
  await endCreating(operation, created)
  return created
}

/** A comment on the ledger that outlived its tenant would let the next one of that id have the data without `adopt`. */
export async function endCreating({ sessions, log }: Operation, record: TenantRecord): Promise<void> {
  if (record.isolation === 'row') return
  try {
    await sessions.open({ record }, ({ sql }) => clearCreating(sql, record))
  } catch (error) {
    if (isMissingDatabase(error)) return
    const details = { tenantId: record.id, reason: explain(error) }
    log.warn(details, "Could not check whether the tenant's ledger is still marked as being created")
  }
}
