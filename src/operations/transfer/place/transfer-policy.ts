import { ProvisioningFailed, quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { TENANT_SETTING, TRANSFER_POLICY, TRANSFER_SETTING } from '../../../postgres/markers.js'
import { quoteName } from '../../../sql/quoting.js'
import { showName } from '../tenant-copy.js'
import { oidArray } from './relations.js'
import { isBesideRows, type PlaceTable } from './tables.js'

/*
 * Forced row security binds the owner too, and lifting it locks a table against every tenant until the transaction
 * ends. So a transfer works through the policies. Where they don't give the owner all of a tenant's rows, it adds one
 * for as long as it runs, which applies only in transactions that make the setting below.
 */
export const USE_TRANSFER_POLICY = `set local ${TRANSFER_SETTING} = 'on'`

interface Policy {
  oid: string
  name: string
  command: string
  permissive: boolean
  /** It is for this session's role. */
  ours: boolean
  using: string | null
  check: string | null
}

/** Tells the tables in which the tenant's rows are those with its value. In the others, every row is the tenant's. */
async function keyedTablesAt(session: AdminSession): Promise<(table: PlaceTable) => boolean> {
  // Beside row tenants, the isolation checks of running processes must find our policy as tight as the table's own.
  const staysTight = await isBesideRows(session)
  return ({ holding, isBound, hasTenantColumn }) => holding === 'rows' || (staysTight && isBound && hasTenantColumn)
}

/** The tables whose policies would hide some of the tenant's rows from this role, or refuse them if it `writes`. */
export async function tablesWithHiddenRows(session: AdminSession, tables: readonly PlaceTable[], writes: boolean) {
  const filtered = tables.filter(({ isFiltered }) => isFiltered)
  if (filtered.length === 0) return []
  const policies = await session.query<Policy>(`
    select polrelid::text as oid, polname::text as name, polcmd::text as command, polpermissive as permissive,
      pg_get_expr(polqual, polrelid) as using, pg_get_expr(coalesce(polwithcheck, polqual), polrelid) as check,
      exists (select from unnest(polroles) as role where case when role = 0 then true else pg_has_role(role, 'usage') end) as ours
    from pg_policy where polrelid = any(${oidArray(filtered)})`)
  const isKeyed = await keyedTablesAt(session)
  const isBoundOnly = ({ using }: Policy) => using !== 'true' && passesAll(using, session.record.tenantColumn)
  const accesses = [['r', 'using'] as const, ...(writes ? [['a', 'check'] as const, ['d', 'using'] as const] : [])]

  return filtered.filter((table) => {
    const verdicts = accesses.map(([command, part]) => {
      const forAnyRole = policies.filter((each) => each.oid === table.oid && ['*', command].includes(each.command))
      const applying = forAnyRole.filter(({ ours }) => ours)
      const passes = (policy: Policy) =>
        policy.name === TRANSFER_POLICY || passesAll(policy[part], session.record.tenantColumn)
      const barring = applying.find((policy) => !policy.permissive && policy[part] !== null && !passes(policy))
      if (barring) {
        throw new ProvisioningFailed(
          `The restrictive policy ${quote(barring.name)} may hide rows of table ${showName(table)} from its owner, so the table can't be carried whole. Limit that policy to the application's role, or set "adminConnectionString" to a role with BYPASSRLS.`,
        )
      }
      const wider = forAnyRole.find((policy) => policy.permissive && !policy.ours && !isBoundOnly(policy))
      if (wider && command === 'r' && table.holding === 'own' && isKeyed(table)) {
        throw new ProvisioningFailed(
          `The policy ${quote(wider.name)} may show the application rows of table ${showName(table)} that its owner can't see, so the table can't be carried whole. Set "adminConnectionString" to a role with BYPASSRLS.`,
        )
      }
      const passesAnyRow = (policy: Policy) => policy.name === TRANSFER_POLICY || policy[part] === 'true'
      return applying.filter(({ permissive }) => permissive).some(isKeyed(table) ? passes : passesAnyRow)
    })
    return verdicts.includes(false)
  })
}

/** Whether a policy's expression, as Postgres prints it, asks for nothing but the tenant's value. */
function passesAll(expression: string | null, column: string): boolean {
  const bare = (text: string) =>
    text.replace(
      /::(?:character varying|\w+)|\bAS (?:"[^"]*"|\w+)|\b(?:SELECT|NULLIF)\b|, (?:true|false|'')|[()"\s]/g,
      '',
    )
  const [name, setting] = [bare(column), `current_setting'${TENANT_SETTING}'`]
  return ['true', `${name}=${setting}`, `${setting}=${name}`].includes(bare(expression ?? ''))
}

export async function addTransferPolicies(session: AdminSession, tables: readonly PlaceTable[]): Promise<void> {
  if (tables.length === 0) return
  const { tenantColumn } = session.record
  const isKeyed = await keyedTablesAt(session)
  for (const table of tables) {
    const { qualified, columns } = table
    const type = columns.find(({ name }) => name === tenantColumn)?.type.replace(/\(.*\)/, '') ?? 'text'
    const isOwnRow = `${quoteName(tenantColumn)} = nullif(current_setting('${TENANT_SETTING}', true), '')::${type}`
    const conditions = [...(isKeyed(table) ? [isOwnRow] : []), `current_setting('${TRANSFER_SETTING}', true) = 'on'`]
    await session.briefly(() =>
      session.run([
        `drop policy if exists ${TRANSFER_POLICY} on ${qualified}`,
        `create policy ${TRANSFER_POLICY} on ${qualified} to current_user using (${conditions.join(' and ')})`,
      ]),
    )
  }
}

/** Those of the tables that have the policy, from this transfer or from one that was killed. */
export async function withTransferPolicy(session: AdminSession, tables: readonly PlaceTable[]): Promise<PlaceTable[]> {
  const found = await session.query<{ oid: string }>(
    `select polrelid::text as oid from pg_policy where polname = '${TRANSFER_POLICY}' and polrelid = any(${oidArray(tables)})`,
  )
  return tables.filter((table) => found.some(({ oid }) => oid === table.oid))
}

export async function removeTransferPolicies(session: AdminSession, tables: readonly PlaceTable[], attempts?: number) {
  for (const { qualified } of await withTransferPolicy(session, tables)) {
    await session.briefly(() => session.query(`drop policy if exists ${TRANSFER_POLICY} on ${qualified}`), attempts)
  }
}
