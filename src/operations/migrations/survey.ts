import { routeOf } from '../../config/claims/claims.js'
import type { Sighting } from '../../database/isolation/sighting.js'
import type { Databases } from '../../database/types.js'
import { quote } from '../../errors.js'
import { inParallel } from '../parallel.js'
import { asOwner, type Queries } from '../places/connection.js'
import { checkAdminLeadsHome } from '../places/identity.js'
import { groupBy, type MigrationTarget, ownerUrl } from '../places/migration-target.js'
import { listedCheck } from '../provisioning/maintenance-database.js'
import { missingAccess } from './access.js'
import { compare, type Entry, LEDGER, ledgerIn, ledgerSchemaOf, markOf, readLedgers, type Standing } from './ledger.js'
import type { MigrationFile } from './migration-files.js'
import { schemasOf } from './plan.js'

/** How a target stands, as read without a lock. */
export interface Survey extends Standing {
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
  sightings?: ReadonlyMap<string, Sighting>
}

/** A query holds a lock on each table that it reads, and the server has room for only some thousands. */
const LEDGERS_PER_QUERY = 500

/** Reads every target, in the order given, with one connection and a few queries for each database. */
export async function survey(
  databases: Databases,
  targets: readonly MigrationTarget[],
  files: readonly MigrationFile[],
  { concurrency = 1, listsFirst = false, sightings }: SurveyOptions,
): Promise<Survey[]> {
  const surveys = targets.map((target): Survey => ({ target, unsettled: false, ...compare(files, []) }))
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
  const entries: Entry[][] = []
  for (let start = 0; start < readable.length; start += LEDGERS_PER_QUERY) {
    const tables = readable
      .slice(start, start + LEDGERS_PER_QUERY)
      .map(schemaOf)
      .map(ledgerIn)
    entries.push(...(await readLedgers(sql, tables)))
  }
  for (const [index, each] of readable.entries()) Object.assign(each, compare(files, entries[index] ?? []))

  const targets = surveys.map(({ target }) => target)
  const access = await missingAccess(sql, targets, schemasOf(files))
  for (const [index, each] of surveys.entries()) {
    const { id, isolation } = each.target.record
    const row = found.get(schemaOf(each))
    each.unsettled = (isolation === 'schema' && !row) || row?.mark === markOf(id) || access[index]?.length !== 0
    if (row?.readable === false) {
      each.error = new Error(
        `The role may not read the ledger in schema ${quote(row.schema)}. Set "adminConnectionString" to the role that owns it.`,
      )
    }
  }
}
