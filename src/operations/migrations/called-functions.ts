import { quote } from '../../errors.js'
import { lockLedger } from '../../postgres/locks.js'
import { DRIZZLE_SCHEMA } from '../../postgres/markers.js'
import { nameArray } from '../../postgres/predicates.js'
import { readDefinitions } from '../../postgres/routines.js'
import type { Queries } from '../../postgres/select.js'
import { selectOn } from '../../postgres/select.js'
import { SCOPE_MARK } from '../schema-rewriter/catalogs.js'
import { applyEdits, type TenantPlace } from '../schema-rewriter/edits.js'
import { Routines } from '../schema-rewriter/routines.js'
import { findTenantEdits } from '../schema-rewriter/tenant-edits.js'

/**
 * Runs `fn` while the named functions have the text that `change` gives them. Migrations often make a function such as
 * `add_constraint_if_missing`, and call it. Each gets its own text back in the same transaction.
 */
export async function withChangedFunctions(
  tx: Queries,
  {
    names,
    schemas,
    ownSchema,
  }: { names: readonly string[]; schemas: readonly string[]; ownSchema?: string | undefined },
  change: (definition: string) => string,
  fn: () => Promise<void>,
): Promise<void> {
  const where = `pg_has_role(p.proowner, 'usage') and p.proname = any(${nameArray(names)})
    and (n.oid = pg_my_temp_schema() or n.nspname = any(${nameArray(schemas)}))`
  const read = () => readDefinitions(selectOn(tx), where)
  let found = await read()
  // Postgres fails one of two transactions that replace the same function.
  if (ownSchema !== undefined && found.some(({ schema }) => schema !== ownSchema && !schema.startsWith('pg_temp'))) {
    await lockLedger(tx, DRIZZLE_SCHEMA)
    found = await read()
  }
  const originals = new Map<string, string>()
  for (const { oid, definition } of found) {
    const changed = change(definition)
    if (changed === definition) continue
    originals.set(oid, definition)
    await tx.unsafe(changed)
  }
  if (originals.size === 0) return fn()
  const standIns = await read()
  await fn()
  // The statement may have dropped or replaced one.
  for (const { oid, name, definition } of await read()) {
    const original = originals.get(oid)
    const isStandIn = standIns.some((each) => each.oid === oid && each.definition === definition)
    if (original !== undefined && isStandIn) await tx.unsafe(original)
    else if (original !== undefined && definition.includes(SCOPE_MARK)) {
      throw new Error(
        `The statement both runs and alters the function ${quote(name)}, which reads a system catalog. Alter it in a statement of its own.`,
      )
    }
  }
}

const MENTIONS_A_CATALOG = /\b(?:from|join)\s+"?pg_[a-z]|\b(?:pg_catalog"?\."?pg_|information_schema\b)/i

/** Whether a stored function reads a system catalog, and whether it may do so in a way that can't be scoped. */
export function readLookups(definition: string): { looksUp: boolean; isUnclear: boolean } {
  if (!/\bpg_[a-z]|information_schema/i.test(definition)) return { looksUp: false, isUnclear: false }
  if (!/^ LANGUAGE (?:sql|plpgsql)$/m.test(definition)) {
    return { looksUp: false, isUnclear: MENTIONS_A_CATALOG.test(definition) }
  }
  const { looksUp, problems } = findTenantEdits(definition, new Routines(), { called: true })
  return { looksUp, isUnclear: problems.length > 0 }
}

/** A stored function's definition, with look-ups that see only the tenant's rows of the system catalogs. */
export function withScopedLookups(definition: string, place: TenantPlace): string {
  // Its names were made the tenant's when it was created, so a `public` that is left is the real one.
  const { edits } = findTenantEdits(definition, new Routines(), { called: true })
  const lookups = edits.filter(({ name }) => name === undefined)
  return applyEdits(definition, lookups, place)
}
