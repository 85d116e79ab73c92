import { inParallel } from '../../async.js'
import { routeOf } from '../../config/conflicts/resources.js'
import { quote } from '../../errors.js'
import type { AdminSession, AdminSessions } from '../../postgres/admin-session.js'
import type { DatabaseIdentity } from '../../postgres/database-identity.js'
import { creatingComment, LEDGER, ledgerSchemaOf } from '../../postgres/markers.js'
import { ownerUrl } from '../../postgres/places.js'
import { quoteText } from '../../sql/quoting.js'
import { groupBy } from '../operation.js'
import { checkAdminLeadsHome } from '../places/identity.js'
import { listedCheck } from '../places/maintenance-database.js'
import type { MigrationTarget } from '../places/migration-target.js'
import { missingAccess } from './access.js'
import { compare, ledgerIn, readLedgers, type Standing } from './ledger.js'
import type { MigrationFile } from './migration-files.js'
import { type History, readHistories } from './other-ledgers.js'

/** How a target stands, as read without a lock. */
export interface TargetState extends Standing, History {
  target: MigrationTarget
  /** Whether it lacks its schema, a grant or forced row security, or still has the mark of its `create`. */
  unsettled: boolean
  /** Why it could not be read. Every file then counts as pending. */
  error?: unknown
}

interface TargetStateOptions {
  concurrency?: number
  listsFirst?: boolean
  /** What `locate` heard, which spares asking again. */
  identities?: ReadonlyMap<string, DatabaseIdentity>
}

/** Reads every target, in the order given, with one connection and a few queries for each database. */
export async function readTargetStates(
  sessions: AdminSessions,
  targets: readonly MigrationTarget[],
  files: readonly MigrationFile[],
  { concurrency = 1, listsFirst = false, identities }: TargetStateOptions,
): Promise<TargetState[]> {
  const states = targets.map(
    (target): TargetState => ({ target, unsettled: false, inherited: [], inheritedFrom: [], ...compare(files, []) }),
  )
  const groups = groupBy(
    states,
    ({ target }) => `${routeOf(target.record.connectionString)} ${ownerUrl(target.record)}`,
  )
  const checkListed = listedCheck(sessions)
  await inParallel(groups.values(), concurrency, async (group) => {
    const { record } = group[0].target
    try {
      if (listsFirst) await checkListed(record)
      await checkAdminLeadsHome(sessions, record, identities)
      await sessions.open({ record }, (session) => fillIn(session, group, files))
    } catch (error) {
      for (const each of group) each.error = error
    }
  })
  return states
}

async function fillIn(
  session: AdminSession,
  states: readonly TargetState[],
  files: readonly MigrationFile[],
): Promise<void> {
  const { sql, select } = session
  const schemaOf = ({ target }: TargetState) => ledgerSchemaOf(target.record)
  const rows = await select<{ schema: string; readable: boolean | null; mark: string | null }>(`
    select n.nspname::text as schema, obj_description(c.oid, 'pg_class') as mark,
      case when c.oid is not null then has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select') end
        as readable
    from jsonb_array_elements_text(${quoteText(JSON.stringify(states.map(schemaOf)))}::jsonb) as wanted,
    lateral (select oid, nspname from pg_namespace where nspname = wanted::name offset 0) as n
    left join lateral (select oid from pg_class where relnamespace = n.oid and relname = '${LEDGER}' offset 0) as c on true`)
  const found = new Map(rows.map((row) => [row.schema, row]))

  const readable = states.filter((each) => found.get(schemaOf(each))?.readable)
  const entries = await readLedgers(sql, readable.map(schemaOf).map(ledgerIn))
  for (const [index, each] of readable.entries()) Object.assign(each, compare(files, entries[index] ?? []))

  await addHistories(session, states, files)

  const targets = states.map(({ target }) => target)
  const access = await missingAccess(select, targets, files)
  for (const [index, each] of states.entries()) {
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
async function addHistories(
  session: AdminSession,
  states: readonly TargetState[],
  files: readonly MigrationFile[],
): Promise<void> {
  const behind = states.filter(({ pending }) => pending.length > 0)
  if (behind.length === 0) return
  const candidates = behind.map(({ target, pending, unknown }) => ({
    target,
    pending,
    isBlank: pending.length === files.length && unknown === 0,
  }))
  const histories = await readHistories(session, candidates, files)
  for (const [index, each] of behind.entries()) {
    Object.assign(each, histories[index])
    each.pending = each.pending.filter((file) => !each.inherited.includes(file))
    each.unsettled = each.inherited.length > 0
  }
}
