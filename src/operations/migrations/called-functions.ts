import type { Queries } from '../places/connection.js'
import { applyEdits, type TenantPlace } from './sql/edits.js'
import { Routines } from './sql/routines.js'
import { findTenantEdits } from './sql/tenant-edits.js'

/**
 * Runs `fn` while the named functions have the text that `change` gives them. Migrations often make a function such as
 * `add_constraint_if_missing`, and call it. Each gets its own text back in the same transaction.
 */
export async function withChangedFunctions(
  tx: Queries,
  { names, schemas }: { names: readonly string[]; schemas: readonly string[] },
  change: (definition: string) => string,
  fn: () => Promise<void>,
): Promise<void> {
  const read = () => tx<{ oid: string; definition: string }[]>`
    select p.oid::text as oid, pg_get_functiondef(p.oid) as definition
    from pg_catalog.pg_proc p join pg_catalog.pg_namespace n on n.oid = p.pronamespace
    where p.prokind in ('f', 'p')
      and p.proname = any(array(select jsonb_array_elements_text(${JSON.stringify(names)}::text::jsonb)::name))
      and (n.oid = pg_my_temp_schema() or to_jsonb(n.nspname::text) <@ ${JSON.stringify(schemas)}::text::jsonb)`
  const originals = new Map<string, string>()
  for (const { oid, definition } of await read()) {
    const changed = change(definition)
    if (changed === definition) continue
    originals.set(oid, definition)
    await tx.unsafe(changed)
  }
  if (originals.size === 0) return fn()
  const standIns = await read()
  await fn()
  // The statement may have dropped or replaced one.
  for (const { oid, definition } of await read()) {
    const original = originals.get(oid)
    const isStandIn = standIns.some((each) => each.oid === oid && each.definition === definition)
    if (original !== undefined && isStandIn) await tx.unsafe(original)
  }
}

/** A stored function's definition, with look-ups that see only the tenant's rows of the system catalogs. */
export function withScopedLookups(definition: string, place: TenantPlace): string {
  // Its names were made the tenant's when it was created, so a `public` that is left is the real one.
  const { edits } = findTenantEdits(definition, new Routines(), { called: true })
  const lookups = edits.filter(({ name }) => name === undefined)
  return applyEdits(definition, lookups, place)
}
