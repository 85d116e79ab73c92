import { inParallel } from '../../async.js'
import { routeOf } from '../../config/conflicts/resources.js'
import type { Databases } from '../../database/types.js'
import { quote } from '../../errors.js'
import type { DatabaseIdentity } from '../../postgres/database-identity.js'
import { creatingComment, LEDGER, ledgerSchemaOf } from '../../postgres/markers.js'
import { asOwner, type Queries } from '../places/connection.js'
import { checkAdminLeadsHome } from '../places/identity.js'
import { listedCheck } from '../places/maintenance-database.js'
import { groupBy, type MigrationTarget, ownerUrl } from '../places/migration-target.js'
import { missingAccess } from './access.js'
import { compare, ledgerIn, readLedgers, type Standing } from './ledger.js'
import type { MigrationFile } from './migration-files.js'
import { type History, readHistories } from './other-ledgers.js'
import { schemasOf } from './plan.js'

/** How a target stands, as read without a lock. */
export interface Survey extends Standing, History {
  target: MigrationTarget
  /** Whether it lacks its schema, a grant or forced row security, or still has the mark of its `create`. */
  unsettled: boolean
  /** Why it could not be read. Every file then counts as pending. */
  error?: unknown
}

interface SurveyOptions {
  concurrency?: number
  listsFirst?: boolean
  /** What `locate` heard, which spares asking again. */
  sightings?: ReadonlyMap<string, DatabaseIdentity>
}

/** Reads every target, in the order given, with one connection and a few queries for each database. */
export async function survey(
  databases: Databases,
  targets: readonly MigrationTarget[],
  files: readonly MigrationFile[],
  { concurrency = 1, listsFirst = false, sightings }: SurveyOptions,
): Promise<Survey[]> {
  const surveys = targets.map(
    (target): Survey => ({ target, unsettled: false, inherited: [], inheritedFrom: [], ...compare(files, []) }),
  )
  const groups = groupBy(
    surveys,
    ({ target }) => `${routeOf(target.record.connectionString)} ${ownerUrl(target.record)}`,
  )
  const checkListed = listedCheck(databases)
  await inParallel(groups.values(), concurrency, async (group) => {
    const { record } = group[0].target
    try {
      if (listsFirst) await checkListed(record)
      await checkAdminLeadsHome(databases, record, sightings)
      await asOwner(databases, record, (sql) => fillIn(sql, group, files))
    } catch (error) {
      for (const each of group) each.error = error
    }
  })
  return surveys
}

async function fillIn(sql: Queries, surveys: readonly Survey[], files: readonly MigrationFile[]): Promise<void> {
  const schemaOf = ({ target }: Survey) => ledgerSchemaOf(target.record)
  const rows = await sql<{ schema: string; readable: boolean | null; mark: string | null }[]>`
    select n.nspname::text as schema, obj_description(c.oid, 'pg_class') as mark,
      case when c.oid is not null then has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select') end
        as readable
    from jsonb_array_elements_text(${JSON.stringify(surveys.map(schemaOf))}::text::jsonb) as wanted
    join pg_namespace n on n.nspname = wanted::name
    left join pg_class c on c.relnamespace = n.oid and c.relname = ${LEDGER}`
  const found = new Map(rows.map((row) => [row.schema, row]))

  const readable = surveys.filter((each) => found.get(schemaOf(each))?.readable)
  const entries = await readLedgers(sql, readable.map(schemaOf).map(ledgerIn))
  for (const [index, each] of readable.entries()) Object.assign(each, compare(files, entries[index] ?? []))

  await addHistories(sql, surveys, files)

  const targets = surveys.map(({ target }) => target)
  const access = await missingAccess(sql, targets, schemasOf(files))
  for (const [index, each] of surveys.entries()) {
    const { id, isolation } = each.target.record
    const row = found.get(schemaOf(each))
    each.unsettled ||=
      (isolation === 'schema' && !row) || row?.mark === creatingComment(id) || access[index]?.length !== 0
    if (row?.readable === false) {
      each.error = new Error(
        `The role may not read the ledger in schema ${quote(row.schema)}. Set "adminConnectionString" to the role that owns it.`,
      )
    }
  }
}

/** A file that the ledger lacks may have been applied under another ledger. A run with nothing to do never asks. */
async function addHistories(sql: Queries, surveys: readonly Survey[], files: readonly MigrationFile[]): Promise<void> {
  const behind = surveys.filter(({ pending }) => pending.length > 0)
  if (behind.length === 0) return
  const candidates = behind.map(({ target, pending, unknown }) => ({
    target,
    pending,
    isBlank: pending.length === files.length && unknown === 0,
  }))
  const histories = await readHistories(sql, candidates, files)
  for (const [index, each] of behind.entries()) {
    Object.assign(each, histories[index])
    each.pending = each.pending.filter((file) => !each.inherited.includes(file))
    each.unsettled = each.inherited.length > 0
  }
}
