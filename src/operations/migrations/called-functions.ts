import type { Queries } from '../places/connection.js'
import { applyEdits, type TenantPlace } from './sql/edits.js'
import { findTenantEdits } from './sql/tenant-edits.js'

/**
 * Runs `fn` while the named functions see only the tenant's rows of the system catalogs. Migrations often make a
 * function such as `add_constraint_if_missing`, and call it. Each gets its own text back in the same transaction.
 */
export async function withScopedFunctions(
  tx: Queries,
  names: readonly string[],
  place: TenantPlace,
  fn: () => Promise<void>,
): Promise<void> {
  const read = () => tx<{ oid: string; definition: string }[]>`
    select p.oid::text as oid, pg_get_functiondef(p.oid) as definition
    from pg_catalog.pg_proc p join pg_catalog.pg_namespace n on n.oid = p.pronamespace
    where p.prokind in ('f', 'p') and to_jsonb(p.proname::text) <@ ${JSON.stringify(names)}::text::jsonb
      and (n.oid = pg_my_temp_schema()
        or to_jsonb(n.nspname::text) <@ ${JSON.stringify([place.schema, ...place.sharedSchemas])}::text::jsonb)`
  const originals = await read()
  for (const { definition } of originals) {
    // Its names were made the tenant's when it was created, so a `public` that is left is the real one.
    const { edits } = findTenantEdits(definition, new Map(), { called: true })
    const lookups = edits.filter(({ name }) => name === undefined)
    await tx.unsafe(applyEdits(definition, lookups, place))
  }
  const scoped = await read()
  await fn()
  // The statement may have dropped or replaced one.
  for (const { oid, definition } of await read()) {
    const original = originals.find((each) => each.oid === oid)
    const isUnchanged = scoped.some((each) => each.oid === oid && each.definition === definition)
    if (original && isUnchanged) await tx.unsafe(original.definition)
  }
}
