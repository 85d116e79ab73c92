import type { Sql } from 'postgres'
import { parseConnectionString } from '../config/connection-string.js'
import type { TenantRecord } from '../config/types.js'
import { checkIsolation } from '../database/isolation-checks.js'
import { ProvisioningFailed } from '../errors.js'
import { applyFile, settle } from './apply.js'
import { asOwner, createDatabase } from './connection.js'
import { isMissingDatabase } from './failures.js'
import { checkAdminLeadsHome, checkNotShared } from './identity.js'
import { DATABASE_LEDGER, exists, isMarked, LEDGER, setMark } from './ledger.js'
import { type MigrationFile, readMigrationFiles } from './migration-files.js'
import { refusalOf } from './plan.js'
import { type Survey, survey } from './survey.js'
import { databaseOf, placeOf, targetsOf } from './targets.js'
import { tableWithRowsOf } from './tenant-rows.js'
import type { Wiring } from './types.js'

/** Makes a new tenant's database or schema ready to serve, and leaves it marked. `others` are the tenants so far. */
export async function provision(
  wiring: Wiring,
  record: TenantRecord,
  others: readonly TenantRecord[],
  adopt: boolean,
): Promise<void> {
  const { databases, directory } = wiring
  const files = await readMigrationFiles(directory.deployment.migrations)
  const { target, pending, error } = await surveyOne(wiring, record, others, files)
  if (error !== undefined && !isMissingDatabase(error)) throw error
  const refusal = refusalOf(record, pending)
  if (refusal) throw new ProvisioningFailed(refusal)
  if (error !== undefined) {
    await createDatabase(databases, record)
    await checkAdminLeadsHome(databases, record)
  }

  const { held, resumes } = await asOwner(databases, target.record, async (sql) => ({
    held: await dataHeld(sql, record, files),
    resumes: await isMarked(sql, record),
  }))
  if (held !== undefined && !resumes && !adopt) {
    throw new ProvisioningFailed(
      `The ${placeOf(record)} already holds ${held}. If that data is this tenant's, create it with adopt (--adopt).`,
    )
  }
  // An empty database or schema may be a namesake's that is yet to be migrated, so only a new one is surely free.
  if (error === undefined) await checkNotShared(databases, record, others)

  await asOwner(databases, target.record, async (sql) => {
    // Adopted data is never marked: if this create fails, the next must be told to adopt it too.
    await settle(sql, target, files, async (tx) => {
      if (record.isolation !== 'row' && held === undefined) await setMark(tx, record, true)
    })
    for (const file of pending) await applyFile(sql, target, file, files)
  })
  await checkServes(wiring, record)
}

/** Refuses to point a tenant at a place that is not ready for it. It changes nothing. */
export async function checkMove(
  wiring: Wiring,
  next: TenantRecord,
  current: TenantRecord,
  all: readonly TenantRecord[],
): Promise<void> {
  if (next.isolation === current.isolation && next.schemaName === current.schemaName && sameDatabase(next, current))
    return
  const { databases, directory } = wiring
  const files = await readMigrationFiles(directory.deployment.migrations)
  const { target, pending, error } = await surveyOne(wiring, next, all, files)
  const unready = (what: string) =>
    new ProvisioningFailed(
      `The ${placeOf(next)} ${what}. An update copies nothing: restore the tenant's data there first.`,
    )
  if (error !== undefined) throw isMissingDatabase(error) ? unready('does not exist') : error
  if (pending[0]) throw unready(`lacks the migration ${pending[0].tag}`)
  await checkNotShared(databases, next, all)
  await checkServes(wiring, next)

  // A shared database is migrated whether or not this tenant's rows were copied to it.
  if (next.isolation !== 'row') return
  const rowsAt = (place: TenantRecord) => asOwner(databases, place, (sql) => tableWithRowsOf(sql, next.id))
  if ((await rowsAt(target.record)) !== undefined) return
  if (current.isolation !== 'row' || (await rowsAt(current)) !== undefined)
    throw unready("has none of the tenant's rows")
}

const sameDatabase = (one: TenantRecord, other: TenantRecord) => databaseOf(one) === databaseOf(other)

async function surveyOne(
  { databases }: Wiring,
  record: TenantRecord,
  all: readonly TenantRecord[],
  files: readonly MigrationFile[],
): Promise<Survey> {
  const targets = targetsOf([record], [record, ...all.filter(({ id }) => id !== record.id)])
  const [found] = await survey(databases, targets, files, { listsFirst: true })
  if (found === undefined) throw new Error(`Tenant "${record.id}" has no target.`)
  return found
}

/** Connects as the application will, and makes the checks that would otherwise refuse its first request. */
async function checkServes({ databases, schema }: Wiring, record: TenantRecord): Promise<void> {
  const findings = await databases.withConnection(record, record.connectionString, async (sql) => {
    await sql`select 1`
    return checkIsolation(sql, record, schema)
  })
  if (findings.length === 0) return
  const { user } = parseConnectionString(record.connectionString)
  const lines = findings.map(({ problem, fix }) => `${problem} Fix: ${fix}`)
  throw new ProvisioningFailed([`It would not be isolated as role "${user}":`, ...lines].join('\n'))
}

/** What a new tenant would find there, in words. */
async function dataHeld(sql: Sql, record: TenantRecord, files: readonly MigrationFile[]): Promise<string | undefined> {
  const isRow = record.isolation === 'row'
  if (isRow) {
    const table = await tableWithRowsOf(sql, record.id)
    if (table !== undefined) return `rows of a tenant "${record.id}", in ${table}`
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
