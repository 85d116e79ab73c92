import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import { closeByRevoking, closeTable, isTable, reopen } from '../../database/isolation/rows/row-closure.js'
import { describeProblems, type IsolationProblem } from '../../database/isolation/rows/row-fixes.js'
import { type Relation, readRelations } from '../../database/isolation/rows/row-relations.js'
import { judgeRelation } from '../../database/isolation/rows/row-verdict.js'
import type { AdminSessions } from '../../postgres/admin-session.js'
import { inTransaction, limitLockWaits, lockLedger, retryingLocks } from '../../postgres/locks.js'
import { DRIZZLE_SCHEMA } from '../../postgres/markers.js'
import { ownerUrl } from '../../postgres/places.js'
import { IS_TENANT_SCHEMA, nameArray } from '../../postgres/predicates.js'
import { type Queries, type Select, selectOn } from '../../postgres/select.js'
import type { MigrateOptions, MigrationWarning } from '../migration-types.js'
import { groupBy } from '../operation.js'
import type { MigrationTarget } from '../places/migration-target.js'
import { DEFAULT_LOCK_TIMEOUT_MS, NO_JIT } from './plan.js'
import { keyProblems } from './row-keys.js'

/** A relation that would not keep a database's `row` tenants apart, as one of their roles meets it. */
export interface UnsafeRelation {
  role: string
  relation: Relation
  problem: IsolationProblem
  isOpen: boolean
}

/**
 * Call it at the start of a transaction that migrates, and call what it gives at the end, after the grants. In
 * between, what an earlier transaction closed is as its file left it, so that a later file can fill it, or add the
 * policy. At the end, each relation that the transaction would open to all `row` tenants is closed.
 *
 * A relation that was open already is left alone: it may be what an older application still serves from, and the
 * isolation checks refuse the tenants meanwhile.
 */
export async function guardRows(tx: Queries, target: MigrationTarget): Promise<() => Promise<void>> {
  if (target.record.isolation !== 'row') return async () => {}
  const before = await unsafeRelations(selectOn(tx), target)
  const wasOpen = new Set(before.filter((each) => each.isOpen && !each.relation.closure).map(keyOf))
  const reopened = byRelation(before).flatMap(([{ relation }]) =>
    relation.closure && relation.isAlterable ? reopen(relation, relation.closure) : [],
  )
  if (reopened.length > 0) await tx.unsafe(reopened.join(';'))

  const newlyOpen = async () =>
    (await unsafeRelations(selectOn(tx), target)).filter((each) => each.isOpen && !wasOpen.has(keyOf(each)))
  return async () => {
    const opened = await newlyOpen()
    if (opened.length === 0) return
    const statements = byRelation(opened).flatMap(closingStatements)
    if (statements.length > 0) await tx.unsafe(statements.join(';'))
    const left = byRelation(await newlyOpen()).map(([{ problem }]) => problem)
    if (left.length === 0) return
    throw new Error(
      `The change was rolled back, because it would open to every tenant a relation that can't be closed.\n${describeProblems(left)}`,
    )
  }
}

const keyOf = ({ role, relation }: UnsafeRelation) => `${relation.oid} ${role}`

export const byRelation = (unsafe: readonly UnsafeRelation[]) => [
  ...groupBy(unsafe, ({ relation }) => relation.oid).values(),
]

function closingStatements(forEachRole: [UnsafeRelation, ...UnsafeRelation[]]): string[] {
  const [{ relation }] = forEachRole
  if (!relation.isAlterable) return []
  if (!isTable(relation))
    return closeByRevoking(
      relation,
      forEachRole.flatMap((each) => each.relation.grants),
    )
  const roles = forEachRole.map(({ role }) => role)
  return closeTable(
    relation,
    roles,
    forEachRole.some((each) => each.relation.roleOwns),
  )
}

/**
 * A mistake in one tenant's record must not close a table to the rest. So a table counts as shared if any tenant
 * lists it, and as isolated if it is so by any tenant's column. The checks still refuse the tenant that differs.
 */
async function unsafeRelations(select: Select, target: MigrationTarget): Promise<UnsafeRelation[]> {
  const sharedTables = [...new Set(target.records.flatMap((record) => record.sharedTables))]
  const columns = new Set(target.records.map(({ tenantColumn }) => tenantColumn))
  // Nothing can be closed to a role that bypasses row security, and the checks refuse such a role.
  const roles = await select<{ role: string }>(`
    select rolname as role from pg_roles
    where not rolsuper and not rolbypassrls
      and (rolname = any(${nameArray(target.roles)}) or (rolname in (session_user, current_user) and ${ownerServes(target)}))`)
  const tenantSchemas = await select<{ name: string }>(
    `select nspname as name from pg_namespace n where ${IS_TENANT_SCHEMA}`,
  )
  const elsewhere = new Set(tenantSchemas.map(({ name }) => name))

  const unsafe: UnsafeRelation[] = []
  for (const { role } of roles) {
    const found: UnsafeRelation[] = []
    for (const column of columns) {
      for (const relation of await readRelations(select, column, role)) {
        const { problem, isOpen } = judgeRelation(relation, column, sharedTables)
        if (problem && !elsewhere.has(relation.schema)) found.push({ role, relation, problem, isOpen })
      }
    }
    for (const alike of byRelation(found)) {
      if (alike.length === columns.size) unsafe.push(alike.find(({ relation }) => relation.column) ?? alike[0])
    }
  }
  return unsafe
}

/** Whether a tenant logs in as the role that migrates. */
function ownerServes({ record, records, roles }: MigrationTarget): boolean {
  const { user } = parseConnectionString(ownerUrl(record))
  return roles.length === 0 || records.some((each) => parseConnectionString(each.connectionString).user === user)
}

/**
 * How a database of `row` tenants stands once its files are applied. It first reopens what has been mended, or
 * listed as shared, since it was closed.
 */
export async function reviewRows(
  sessions: AdminSessions,
  target: MigrationTarget,
  { dryRun, lockTimeoutMs = DEFAULT_LOCK_TIMEOUT_MS }: Pick<MigrateOptions, 'dryRun' | 'lockTimeoutMs'> = {},
): Promise<{ error: string | undefined; warnings: MigrationWarning[] }> {
  const { record, records } = target
  if (record.isolation !== 'row') return { error: undefined, warnings: [] }
  return sessions.open({ record }, async ({ sql, select }) => {
    let unsafe = await unsafeRelations(select, target)
    if (!dryRun && unsafe.some(({ relation }) => relation.closure)) {
      unsafe = await retryingLocks(() =>
        inTransaction(sql, async (tx) => {
          await tx.unsafe(NO_JIT)
          await lockLedger(tx, DRIZZLE_SCHEMA)
          await limitLockWaits(tx, lockTimeoutMs)
          const closeAgain = await guardRows(tx, target)
          await closeAgain()
          return unsafeRelations(selectOn(tx), target)
        }),
      )
    }
    const problems = byRelation(unsafe).map(([{ problem }]) => problem)
    const heading =
      'These relations would not keep row tenants apart. Put each fix in a new migration, or run it by hand.'
    const tenants = records.map(({ id }) => id)
    return {
      error: problems.length > 0 ? `${heading}\n${describeProblems(problems)}` : undefined,
      warnings: (await keyProblems(select, records)).map((key) => ({ check: 'keys', tenants, ...key })),
    }
  })
}
