import type { TenantRecord } from '../../config/types.js'
import { ProvisioningFailed } from '../../errors.js'
import type { AdminSession } from '../../postgres/admin-session.js'
import { TRANSFER_POLICY } from '../../postgres/markers.js'
import { USE_TRANSFER_POLICY } from '../../postgres/policies.js'
import { hasCode, isLockFailure } from '../../postgres/sqlstates.js'
import { appliedMigrations, checkNonePartlyApplied } from './place/applied-migrations.js'
import { digestOf } from './place/digest.js'
import { checkNoLargeObjects } from './place/large-objects.js'
import { findMisfits, warnOfStrayReferences } from './place/misfits.js'
import { readObjects } from './place/objects.js'
import { readPartitions } from './place/partitions.js'
import { populatedViewsAt, schemasAt } from './place/relations.js'
import { checkAsTenant, expectationOf } from './place/second-count.js'
import { readSequences } from './place/sequences.js'
import { columnList, isTenants, type PlaceTable, readPlaceTables, tenantRowsIn } from './place/tables.js'
import { addTransferPolicies, removeTransferPolicies, tablesWithHiddenRows } from './place/transfer-policy.js'
import { type CopiedTable, keyOf, type PortableName, type TenantCopy } from './tenant-copy.js'
import type { Transfer } from './transfer.js'
import { TIDY_ATTEMPTS, tidyUp } from './transfer.js'

const ATTEMPTS = 5
const UNDEFINED_TABLE = '42P01'

/** Calls `fn` with the tenant's data as it is at this moment, while the tenant goes on serving. */
export type TakeSnapshot = <T>(fn: (copy: TenantCopy) => Promise<T>, signal?: AbortSignal) => Promise<T>

/** The transaction of a snapshot, and the tables that it copies. */
export interface OpenSnapshot {
  session: AdminSession
  tables: PlaceTable[]
}

/** Unless `isChecked` is false, the copy is first compared with what the tenant itself reads, which counts rows. */
export type TakeLiveSnapshot = <T>(
  fn: (copy: TenantCopy, open: OpenSnapshot) => Promise<T>,
  signal?: AbortSignal,
  options?: { isChecked?: boolean },
) => Promise<T>

/**
 * Makes a place ready to be read, which may wait for locks, and lets `fn` take snapshots of it. `withShared` adds the
 * tables that every tenant may use whole, unless they have a tenant column: no copy holds another tenant's row.
 */
export async function withSource<T>(
  transfer: Transfer,
  record: TenantRecord,
  { withShared }: { withShared: boolean },
  fn: (takeSnapshot: TakeLiveSnapshot) => Promise<T>,
): Promise<T> {
  const { sessions } = transfer
  const isRead = (table: PlaceTable) =>
    isTenants(table) || (withShared && table.holding === 'shared' && !table.column && !table.isFiltered)
  let tables: PlaceTable[] = []
  let hasPolicies = false
  /** As the last check found them, so that a snapshot with no check describes its tables in the same way. */
  let partial: ReadonlySet<string> | undefined

  async function prepare(session: AdminSession): Promise<void> {
    const hidden = await session.transaction(async () => {
      tables = (await readPlaceTables(session)).filter(isRead)
      hasPolicies ||= tables.some(({ policies }) => policies.some(({ name }) => name === TRANSFER_POLICY))
      return tablesWithHiddenRows(session, tables, false)
    }, 'read committed, read only')
    hasPolicies ||= hidden.length > 0
    await addTransferPolicies(session, hidden)
  }

  // With one connection, the tenant's own session has to wait until the snapshot has ended.
  const isCheckedLast = transfer.directory.deployment.pool.maxConnections === 1

  const takeSnapshot: TakeLiveSnapshot = async (use, signal = transfer.signal, { isChecked = true } = {}) => {
    // The copy must say which tables are partial, so with one connection an earlier snapshot is checked too.
    if (isChecked && isCheckedLast) partial = await findPartial(signal)
    const { result, expected } = await inSnapshot(signal, async (session, all, read) => {
      const expected = isChecked ? await expectationOf(session, all, read) : undefined
      if (expected && !isCheckedLast) partial = await checkAsTenant(transfer, session, expected, session)
      // A reference to a built-in row is no stray one.
      const whole = read.filter(({ oid }) => !partial?.has(oid))
      if (isChecked) await warnOfStrayReferences(transfer, session, whole)
      const copy = await copyOf(transfer, session, all, read, partial)
      return async () => ({ result: await use(copy, { session, tables: read }), expected })
    })
    if (expected && isCheckedLast) await checkAsTenant(transfer, { record, signal }, expected)
    return result
  }

  async function findPartial(signal: AbortSignal | undefined) {
    const expected = await inSnapshot(signal, async (session, all, read) => () => expectationOf(session, all, read))
    return checkAsTenant(transfer, { record, signal }, expected)
  }

  /** `begin` may run more than once. The function that it gives runs once, in the same snapshot. */
  const inSnapshot = <R>(
    signal: AbortSignal | undefined,
    begin: (session: AdminSession, all: PlaceTable[], read: PlaceTable[]) => Promise<() => Promise<R>>,
  ) =>
    sessions.open({ record, signal }, async (session) => {
      for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
        // A TRUNCATE or a rewrite after the snapshot would show the table as empty, so the locks come first.
        const locks = tables.map(({ source }) => `lock table ${source} in access share mode`)
        let hasBegun = false
        const taken = await session
          .transaction(
            async () => {
              const all = await readPlaceTables(session)
              const read = all.filter(isRead)
              const locked = new Set(tables.map(({ oid }) => oid))
              if (read.some(({ oid }) => !locked.has(oid))) return undefined
              if ((await tablesWithHiddenRows(session, read, false)).length > 0) return undefined
              const use = await begin(session, all, read)
              hasBegun = true
              return { result: await use() }
            },
            'repeatable read, read only',
            [USE_TRANSFER_POLICY, ...locks],
          )
          .catch((error: unknown) => {
            if (hasBegun || !(hasCode(error, UNDEFINED_TABLE) || isLockFailure(error))) throw error
          })
        if (taken) return taken.result
        await prepare(session)
      }
      throw new ProvisioningFailed("The tenant's tables keep changing. Try again when no migration is running.")
    })

  try {
    await sessions.open({ record, signal: transfer.signal }, prepare)
    return await fn(takeSnapshot)
  } finally {
    if (hasPolicies) {
      await tidyUp(transfer, record, 'the policy that let the owner read', (session) =>
        removeTransferPolicies(session, tables, TIDY_ATTEMPTS),
      )
    }
  }
}

async function copyOf(
  transfer: Transfer,
  session: AdminSession,
  all: PlaceTable[],
  read: PlaceTable[],
  partial: ReadonlySet<string> | undefined,
) {
  const { id, isolation, tenantColumn, tenantValue } = session.record
  const own = read.filter(isTenants)
  await checkNoLargeObjects(session, read)
  const migrations = await appliedMigrations(session, transfer.files)
  await checkNonePartlyApplied(session, migrations)
  const byKey = new Map(read.map((table) => [keyOf(table), table]))
  const rowsOf = (table: CopiedTable) => {
    const found = byKey.get(keyOf(table))
    if (found === undefined) throw new Error(`The snapshot has no table ${keyOf(table)}.`)
    return tenantRowsIn(session, found)
  }
  const unread = all.filter((table) => !read.includes(table)).map(({ schema, name }) => ({ schema, name }))
  const { partitions, others } = await readPartitions(session, own)
  const { objects, enums, serverVersion } = await readObjects(transfer, session, own)
  const copy: TenantCopy = {
    tenant: { id, isolation, tenantColumn, tenantValue },
    migrations,
    tables: read.map(({ oid, schema, name, columns, tenantValue, holding }) => ({
      schema,
      name,
      columns,
      tenantValue,
      ...(holding === 'shared' && { isShared: true }),
      ...(partial?.has(oid) && { isPartial: true }),
    })),
    sequences: await readSequences(session, own),
    objects: objects.filter(({ schema, table, name }) => !others.has(keyOf({ schema, name: table ?? name }))),
    enums,
    partitions,
    serverVersion,
    views: await session.query<PortableName>(populatedViewsAt(session.record)),
    sharedTables: [...unread, ...(await filledExtensionTables(session))],
    read: (table) => session.copyOut(`copy (select ${columnList(table)} from ${rowsOf(table)}) to stdout`),
    digest: (table) => digestOf(session, rowsOf(table), { ...table, tenantColumn }),
    misfits: () => findMisfits(session, own),
  }
  return copy
}

/** The tables in which an extension keeps rows of the tenant, by its own account, as pg_dump would find them. */
async function filledExtensionTables(session: AdminSession): Promise<PortableName[]> {
  const tables = await session.query<PortableName & { rows: string }>(`
    select schema, relname::text as name, format('select from %I.%I %s', nspname, relname, condition) as rows
    from pg_extension, unnest(extconfig, extcondition) as config(relid, condition)
    join pg_class c on c.oid = relid join (${schemasAt(session.record)}) as n on space = relnamespace
    where own and relkind = 'r' and has_schema_privilege(space, 'usage') and has_table_privilege(c.oid, 'select')
    order by 1, 2`)
  const filled: PortableName[] = []
  for (const { rows, ...name } of tables) {
    if ((await session.query(`select where exists (${rows})`)).length > 0) filled.push(name)
  }
  return filled
}
