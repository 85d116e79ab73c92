import { DRIZZLE_SCHEMA, LEDGER, TENANT_SETTING } from './markers.js'
import type { Queries } from './select.js'

/** A condition on pg_class `c`: a policy binds its rows to the tenant. */
export const IS_BOUND = `exists (
  select from pg_policy p where p.polrelid = c.oid
    and strpos(concat(pg_get_expr(p.polqual, c.oid), pg_get_expr(p.polwithcheck, c.oid)), '${TENANT_SETTING}') > 0)`

/** A condition on pg_namespace `n`: it is a `schema` tenant's, or was. */
export const IS_TENANT_SCHEMA = `(n.nspname not in ('${DRIZZLE_SCHEMA}', 'public')
  and exists (select from pg_class l where l.relnamespace = n.oid and l.relname = '${LEDGER}'))`

export async function setTenant(tx: Queries, tenantValue: string): Promise<void> {
  await tx`select set_config(${TENANT_SETTING}, ${tenantValue}, true)`
}

/**
 * Lets the owner see every row of the chosen tables, and gives the function that ends this. Nobody else can notice:
 * the tables are locked until the transaction ends.
 */
export async function liftRowSecurity(
  tx: Queries,
  choose: (table: { name: string; oid: string }) => boolean,
): Promise<() => Promise<void>> {
  const forced = await tx.unsafe<{ oid: string; name: string; qualified: string }[]>(`
    select c.oid::text as oid, c.relname::text as name, format('%I.%I', n.nspname, c.relname) as qualified
    from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where c.relforcerowsecurity and pg_has_role(c.relowner, 'usage') and row_security_active(c.oid)
      and not ${IS_TENANT_SCHEMA}
    order by c.oid`)
  const lifted = forced.filter(choose)
  for (const { qualified } of lifted) await tx.unsafe(`alter table ${qualified} no force row level security`)
  return async () => {
    if (lifted.length === 0) return
    // By oid, as a table may have been renamed or dropped since.
    const left = await tx.unsafe<{ name: string }[]>(
      `select oid::regclass::text as name from pg_class where oid in (${lifted.map(({ oid }) => oid).join()})`,
    )
    for (const { name } of left) await tx.unsafe(`alter table ${name} force row level security`)
  }
}
