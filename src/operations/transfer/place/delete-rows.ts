import { valueProblems, valueTypesOf } from '../../../database/isolation/rows/row-values.js'
import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { IS_BOUND } from '../../../postgres/policies.js'
import { type Queries, selectOn } from '../../../postgres/select.js'
import { IS_WHOLE_TABLE, readTables } from '../../../postgres/tables.js'
import {
  deleteRowsOf,
  deleteTriggers,
  rowTables,
  showsAllRows,
  type TenantTable,
} from '../../provisioning/tenant-rows.js'
import { guardTriggers } from '../load/destination.js'
import { isListed } from '../tenant-copy.js'
import { TIDY_ATTEMPTS } from '../transfer.js'
import { isAtPlace, placeSql } from './relations.js'
import { readPlaceTables } from './tables.js'
import { addTransferPolicies, removeTransferPolicies } from './transfer-policy.js'

/**
 * Deletes the tenant's rows from all the tables that it shares with other tenants, which are those that an export takes
 * rows from. Tells whether there are any such tables.
 */
export async function deleteTenantRows(session: AdminSession): Promise<boolean> {
  const tables = await sharedTables(session, session.sql)
  if (tables.length === 0) return false
  // The deletion can get past policies and triggers by itself, but only by locking the tables against every tenant.
  const hidden = await withHiddenRows(session, tables)
  const triggers = await deleteTriggers(session.sql, tables)
  const triggered = tables.filter(({ oid }) => {
    const own = triggers.filter(({ root }) => root === oid)
    return own.length > 0 && own.every(({ isSpared }) => !isSpared)
  })
  try {
    await addTransferPolicies(session, hidden)
    await guardTriggers(session, triggered, true)
    await deleteRowsOf(session.sql, session.record, (tx) => sharedTables(session, tx))
  } finally {
    await guardTriggers(session, triggered, false, TIDY_ATTEMPTS)
    await removeTransferPolicies(session, hidden)
  }
  return true
}

async function sharedTables({ record }: AdminSession, sql: Queries): Promise<TenantTable[]> {
  const { isolation, tenantColumn, tenantValue, sharedSchemas } = record
  if (isolation === 'schema' && sharedSchemas.length === 0) return []
  const { own, schema } = placeSql(record)
  const found = await readTables<{ isBound: boolean; portableSchema: string | null }>(selectOn(sql), {
    tenantColumn,
    where: `${IS_WHOLE_TABLE} and ${isAtPlace(record)} and not ${own}`,
    more: { isBound: IS_BOUND, portableSchema: schema },
  })
  const keyed = found.flatMap((table) => (table.column ? { ...table, column: table.column } : []))
  if (isolation === 'schema') return keyed.filter(({ isBound }) => isBound)

  const policed = await rowTables(sql, tenantColumn)
  // Such as an audit trail that only a trigger writes.
  const unpoliced = keyed.filter(({ oid, name, relname, portableSchema, roleOwns, column }) => {
    const types = valueTypesOf(column).map((type) => ({ type, table: name }))
    return (
      roleOwns &&
      !policed.some((table) => table.oid === oid) &&
      !isListed({ schema: portableSchema, name: relname }, record.sharedTables) &&
      valueProblems(tenantValue, types).length === 0
    )
  })
  return [...policed, ...unpoliced]
}

async function withHiddenRows(session: AdminSession, tables: readonly TenantTable[]) {
  const hidden = tables.filter((table) => table.isFiltered && !showsAllRows(table))
  if (hidden.length === 0) return []
  // Rows that a transfer could not carry can still be deleted.
  const atPlace = await session
    .transaction(() => readPlaceTables(session))
    .catch((error: unknown) => {
      if (error instanceof ProvisioningFailed) return []
      throw error
    })
  return atPlace.filter(({ oid }) => hidden.some((table) => table.oid === oid))
}
