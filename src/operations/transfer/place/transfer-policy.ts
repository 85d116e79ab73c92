import { ProvisioningFailed, quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { CURRENT_TENANT, TRANSFER_POLICY, TRANSFER_SETTING } from '../../../postgres/markers.js'
import type { Access } from '../../../postgres/policies.js'
import {
  barringPolicy,
  bindingCasts,
  DELETE,
  governing,
  hasAdmittingPolicy,
  INSERT,
  READ,
} from '../../../postgres/policies.js'
import { oidArray } from '../../../postgres/predicates.js'
import { quoteName } from '../../../sql/quoting.js'
import { showName } from '../tenant-copy.js'
import { isBesideRows, type PlaceTable } from './tables.js'

/*
 * Forced row security binds the owner too, and lifting it locks a table against every tenant until the transaction
 * ends. So a transfer works through the policies. Where they don't give the owner all of a tenant's rows, it adds one
 * for as long as it runs, which applies only in transactions that send `USE_TRANSFER_POLICY`.
 */

/** Tells the tables in which the tenant's rows are those with its value. In the others, every row is the tenant's. */
async function keyedTablesAt(session: AdminSession): Promise<(table: PlaceTable) => boolean> {
  // Beside row tenants, the isolation checks of running processes must find our policy as tight as the table's own.
  const staysTight = await isBesideRows(session)
  return ({ holding, isBound, column }) => holding === 'rows' || (staysTight && isBound && column !== null)
}

/** The tables whose policies would hide some of the tenant's rows from this role, or refuse them if it `writes`. */
export async function tablesWithHiddenRows(session: AdminSession, tables: readonly PlaceTable[], writes: boolean) {
  const filtered = tables.filter(({ isFiltered }) => isFiltered)
  if (filtered.length === 0) return []
  const isKeyed = await keyedTablesAt(session)
  const hides = (table: PlaceTable, access: Access) => {
    const { policies, column } = table
    const barring = barringPolicy(policies, access, column)
    if (barring) {
      throw new ProvisioningFailed(
        `The restrictive policy ${quote(barring.name)} may hide rows of table ${showName(table)} from its owner, so the table can't be carried whole. Limit that policy to the application's role, or set "adminConnectionString" to a role with BYPASSRLS.`,
      )
    }
    const wider = governing(policies, access).find(
      ({ isPermissive, applies, expression }) =>
        isPermissive && !applies && !(column && bindingCasts(expression, column)),
    )
    if (wider && access === READ && table.holding === 'own' && isKeyed(table)) {
      throw new ProvisioningFailed(
        `The policy ${quote(wider.name)} may show the application rows of table ${showName(table)} that its owner can't see, so the table can't be carried whole. Set "adminConnectionString" to a role with BYPASSRLS.`,
      )
    }
    return !hasAdmittingPolicy(policies, access, isKeyed(table) ? column : null)
  }
  const accesses = writes ? [READ, INSERT, DELETE] : [READ]
  return filtered.filter((table) => accesses.map((access) => hides(table, access)).includes(true))
}

export async function addTransferPolicies(session: AdminSession, tables: readonly PlaceTable[]): Promise<void> {
  if (tables.length === 0) return
  const { tenantColumn } = session.record
  const isKeyed = await keyedTablesAt(session)
  for (const table of tables) {
    const { qualified, tenantType } = table
    const column = quoteName(tenantColumn)
    // The isolation checks know a `char(n)` column as text.
    const isOwnRow =
      tenantType === 'bpchar' ? `${column}::text = ${CURRENT_TENANT}` : `${column} = ${CURRENT_TENANT}::${tenantType}`
    const conditions = [...(isKeyed(table) ? [isOwnRow] : []), `current_setting('${TRANSFER_SETTING}', true) = 'on'`]
    await session.briefly(() =>
      session.run([
        `drop policy if exists ${TRANSFER_POLICY} on ${qualified}`,
        `create policy ${TRANSFER_POLICY} on ${qualified} to current_user using (${conditions.join(' and ')})`,
      ]),
    )
  }
}

/** Takes the policy away, whether this transfer added it or one that was killed. */
export async function removeTransferPolicies(session: AdminSession, tables: readonly PlaceTable[], attempts?: number) {
  const found = await session.query<{ name: string }>(`
    select polrelid::regclass::text as name from pg_policy
    where polname = '${TRANSFER_POLICY}' and polrelid = any(${oidArray(tables)})`)
  for (const { name } of found) {
    await session.briefly(() => session.query(`drop policy if exists ${TRANSFER_POLICY} on ${name}`), attempts)
  }
}
