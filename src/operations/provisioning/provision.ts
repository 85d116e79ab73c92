import type { Sql } from 'postgres'
import { samePlace } from '../../config/conflicts/database-parts.js'
import { routeOf } from '../../config/conflicts/resources.js'
import type { TenantRecord } from '../../config/types.js'
import { checkIsolation, describeProblems } from '../../database/isolation/isolation-checks.js'
import { ProvisioningFailed, quote } from '../../errors.js'
import { DATABASE_LEDGER, LEDGER } from '../../postgres/markers.js'
import { isMissingDatabase } from '../../postgres/sqlstates.js'
import { applyPending, filesTagged, obstacleTo } from '../migrations/apply-pending.js'
import { exists, isCreating, setCreating } from '../migrations/ledger.js'
import { type MigrationFile, readMigrationFiles } from '../migrations/migration-files.js'
import { type Survey, survey } from '../migrations/survey.js'
import { readFilesForNewTenant } from '../migrations/warnings.js'
import { asOwner } from '../places/connection.js'
import { checkNotCatalog, checkNotShared, clashingUrls, identify, identityOf } from '../places/identity.js'
import { locate } from '../places/locate.js'
import { createDatabase } from '../places/maintenance-database.js'
import { databaseOf, ownerUrl, placeOf, serverOf } from '../places/migration-target.js'
import { checkNotCentral } from '../places/not-central.js'
import { checkNotLeftover } from '../transfer/leftovers/lifecycle.js'
import type { Wiring } from '../types.js'
import { provisioningFailed } from './refusals.js'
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
  /** A last check of a place that was there already, before anything is built in it. */
  checkExisting?: () => Promise<void>
}

/** Makes a new tenant's database or schema ready to serve, and leaves it marked. `others` are the tenants so far. */
export async function provision(
  wiring: Wiring,
  record: TenantRecord,
  others: readonly TenantRecord[],
  options: ProvisionOptions,
): Promise<void> {
  const { databases, directory } = wiring
  const warn = (problem: string, fix: string) => wiring.log.warn({ tenantId: record.id }, `${problem} ${fix}`)
  const { adopt, files = await readFilesForNewTenant(directory.deployment.migrations, warn) } = options
  const applying = { files, warn, marked: filesTagged(files, options.markApplied) }
  const found = await surveyOne(wiring, record, others, files)
  const isNew = isMissingDatabase(found.error)
  if (found.error !== undefined && !isNew) throw found.error
  // Without `adopt`, tables that are there are refused below, whatever their past.
  const obstacle = obstacleTo(adopt ? found : { ...found, doubt: undefined }, applying)
  if (obstacle) throw new ProvisioningFailed(obstacle)
  if (isNew) await createDatabase(databases, record, others)
  // Only a database that exists can say which roles log in to it, and which other tenants live there.
  const current = isNew ? await surveyOne(wiring, record, others, files, false) : found
  const { target, error } = current
  if (error !== undefined) throw error
  await checkNotCatalog(databases, record, directory.neighbours().catalog)
  await checkNotCentral(wiring, record)

  const held = await checkEmpty(wiring, record, { ...options, files }, target.record)
  // An empty database or schema may be a namesake's that is yet to be migrated. For one that was just made, tenants on
  // other hosts are not asked, so that another server's outage does not stop the create.
  const urlsOf = clashingUrls(record)
  const isNear = (url: string) => serverOf(url) === serverOf(record.connectionString)
  await checkNotShared(databases, record, others, (other) => urlsOf(other).filter((url) => !isNew || isNear(url)))
  if (adopt && record.isolation === 'row') {
    await asOwner(databases, target.record, (sql) =>
      checkSpelling(
        sql,
        record,
        target.records.filter(({ id }) => id !== record.id),
      ),
    )
  }

  if (!isNew) await options.checkExisting?.()

  await applyPending(databases, current, {
    ...applying,
    // Adopted data is never marked: if this create fails, the next must be told to adopt it too.
    async also(tx) {
      if (record.isolation !== 'row' && held === undefined) await setCreating(tx, record, true)
    },
  })
  await checkServes(wiring, record)
}

/** Refuses a place that holds data which is not to be adopted. Gives what it holds, in words. */
export function checkEmpty(
  { databases }: Wiring,
  record: TenantRecord,
  options: ProvisionOptions & { files: readonly MigrationFile[] },
  owner = record,
): Promise<string | undefined> {
  const { adopt, files, advice = "If that data is this tenant's, create it with adopt (--adopt)." } = options
  return asOwner(databases, owner, async (sql) => {
    const held = await dataHeld(sql, record, files)
    if (held === undefined || adopt || (await isCreating(sql, record))) return held
    // To whoever signs up, an id whose data is still there is as good as taken.
    throw provisioningFailed(`The ${placeOf(record)} already holds ${held}. ${advice}`, 'id-taken')
  })
}

/** Refuses to point a tenant at a place that is not ready for it. It changes nothing. */
export async function checkMove(
  wiring: Wiring,
  next: TenantRecord,
  current: TenantRecord,
  all: readonly TenantRecord[],
): Promise<void> {
  const { databases, directory } = wiring
  const keepsItsPart = samePlace(next, { ...current, connectionString: next.connectionString })
  if (keepsItsPart && (await keepsItsDatabase(wiring, next, current))) return
  const files = await readMigrationFiles(directory.deployment.migrations)
  const { target, pending, error } = await surveyOne(wiring, next, all, files)
  const unready = (what: string) =>
    new ProvisioningFailed(
      `The ${placeOf(next)} ${what}. An update copies nothing: restore the tenant's data there first.`,
    )
  if (error !== undefined) throw isMissingDatabase(error) ? unready('does not exist') : error
  if (pending[0]) throw unready(`lacks the migration ${pending[0].tag}`)
  await checkNotCatalog(databases, next, directory.neighbours().catalog)
  await checkNotCentral(wiring, next)
  await checkNotShared(databases, next, all)
  await checkNotLeftover(databases, next)
  await checkServes(wiring, next)

  // A shared database is migrated whether or not this tenant's rows were copied to it.
  if (next.isolation !== 'row') return
  const rowsOf = (tenant: TenantRecord, owner = tenant) =>
    asOwner(databases, owner, (sql) => tableWithRowsOf(sql, tenant))
  if ((await rowsOf(next, target.record)) !== undefined) return
  if (current.isolation !== 'row' || (await rowsOf(current)) !== undefined) {
    throw unready(
      `has none of the tenant's rows, which would have ${quote(next.tenantValue)} in ${quote(next.tenantColumn)}`,
    )
  }
}

/** A new user may be a new role in the same database or, behind a pooler, the way to another server. */
async function keepsItsDatabase({ databases }: Wiring, next: TenantRecord, current: TenantRecord): Promise<boolean> {
  if (routeOf(next.connectionString) === routeOf(current.connectionString)) return true
  if (databaseOf(next) !== databaseOf(current)) return false
  const ask = async (record: TenantRecord, url: string) =>
    (await identify(databases, record, url).catch(() => undefined))?.database
  // The old user may have been locked out already.
  const before = (await ask(current, current.connectionString)) ?? (await ask(current, ownerUrl(current)))
  return before !== undefined && before === (await ask(next, next.connectionString))
}

async function surveyOne(
  { databases }: Wiring,
  record: TenantRecord,
  all: readonly TenantRecord[],
  files: readonly MigrationFile[],
  listsFirst = true,
): Promise<Survey> {
  const tenants = [record, ...all.filter(({ id }) => id !== record.id)]
  const { targets, sightings } = await locate(databases, [record], tenants, { listsFirst })
  const [found] = await survey(databases, targets, files, { listsFirst, sightings })
  if (found === undefined) throw new Error(`Tenant "${record.id}" has no target.`)
  return found
}

/** Connects as the application will, and makes the checks that would otherwise refuse its first request. */
async function checkServes({ databases, schema }: Wiring, record: TenantRecord): Promise<void> {
  const { role, problems } = await databases.withConnection(record, record.connectionString, async (sql) => ({
    role: (await identityOf(sql)).role,
    problems: await checkIsolation(sql, record, schema),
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
    `select format('%I.%I', n.nspname, c.relname) as name
    from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where c.relkind in ('r', 'p', 'm', 'f') and n.nspname !~ '^(pg_|information_schema$)'
      and c.relname <> '${LEDGER}' and $1::text in ('', n.nspname)
      and not exists (select from pg_depend d where d.classid = 'pg_class'::regclass and d.objid = c.oid and d.deptype = 'e')
    order by 1 limit 1`,
    [isRow ? 'public' : (record.schemaName ?? '')],
  )
  return table && `tables, such as ${table.name}`
}
