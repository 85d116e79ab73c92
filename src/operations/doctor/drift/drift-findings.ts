import { inParallel } from '../../../async.js'
import { routeOf } from '../../../config/conflicts/resources.js'
import type { AdminSessions } from '../../../postgres/admin-session.js'
import { ownerUrl } from '../../../postgres/places.js'
import { explain } from '../../../postgres/sqlstates.js'
import type { Structure } from '../../../postgres/structure.js'
import type { MigrationFile } from '../../migrations/migration-files.js'
import { schemasOf } from '../../migrations/plan.js'
import type { TargetState } from '../../migrations/target-state.js'
import { groupBy } from '../../operation.js'
import type { Finding } from '../finding.js'
import { findDifferences, type Variant } from './differences.js'
import { wordsOf } from './file-mentions.js'
import { type Area, MOST_STRUCTURES, type ReadArea, StructureReader } from './structure-reader.js'
import { driftFinding, variantFindings } from './variant-findings.js'

/** The check `drift`: targets whose ledgers record the same files, and whose structures differ. */
export async function driftFindings(
  sessions: AdminSessions,
  states: readonly TargetState[],
  files: readonly MigrationFile[],
  concurrency: number,
): Promise<Finding[]> {
  const migrated = states.filter(({ error, pending }) => error === undefined && pending.length < files.length)
  const ledgers = groupBy(migrated, ({ pending, unknown }) => JSON.stringify([unknown, pending.map(({ tag }) => tag)]))
  const comparisons = [...ledgers].flatMap(([ledger, alike]) => {
    const { pending } = alike[0]
    const applied = files.filter((file) => !pending.includes(file))
    // A schema that tenants share is as far on as the furthest of them, so only the end of the folder is a fixed point.
    const parts = ['', ...(pending.length === 0 ? schemasOf(files) : [])]
    return parts.map((part) => ({ key: ledger + part, applied, areas: areasOf(alike, part, ledger + part) }))
  })
  const areas = comparisons.flatMap((comparison) => (comparison.areas.length > 1 ? comparison.areas : []))
  if (areas.length === 0) return []

  const reader = new StructureReader(sessions, wordsOf(files))
  const byDatabase = groupBy(areas, ({ targets }) => ownerUrl(targets[0].record))
  await inParallel(byDatabase.values(), concurrency, (some) => reader.readDatabase(some))

  const read = groupBy(reader.read, ({ comparison }) => comparison)
  const findings = comparisons.flatMap(({ key, applied }) =>
    [...findDifferences(variantsOf(read.get(key) ?? []), applied)].flatMap(([variant, differences]) =>
      variantFindings(variant, differences),
    ),
  )
  return [...findings, ...unreadFindings(reader)]
}

function areasOf(states: readonly TargetState[], part: string, comparison: string): Area[] {
  const targets = states.map(({ target }) => target)
  if (part === '') {
    return targets.map((target) => ({ targets: [target], schema: target.record.schemaName ?? null, part, comparison }))
  }
  const users = targets.filter(({ record }) => record.isolation !== 'schema' || record.sharedSchemas.includes(part))
  const byDatabase = groupBy(users, ({ record }) => routeOf(ownerUrl(record)))
  return [...byDatabase.values()].map((sharing) => ({ targets: sharing, schema: part, part, comparison }))
}

/** In the order of the tenants' ids, so that the report does not depend on which database answered first. */
function variantsOf(areas: readonly ReadArea[]): Variant[] {
  const idOf = ({ targets }: Area) => targets[0].record.id
  const variants = new Map<Structure, Variant>()
  for (const area of areas.toSorted((one, other) => (idOf(one) < idOf(other) ? -1 : 1))) {
    const variant = variants.get(area.structure) ?? { structure: area.structure, areas: [] }
    variant.areas.push(area)
    variants.set(area.structure, variant)
  }
  return [...variants.values()]
}

function unreadFindings({ failed, surplus }: StructureReader): Finding[] {
  const findings = failed.map(({ areas, error }) =>
    driftFinding(
      areas,
      `The structure could not be read, and so was not compared with other tenants': ${explain(error)}`,
      'Run doctor again when no migration or other transaction keeps a table locked.',
    ),
  )
  if (surplus.length === 0) return findings
  const problem = `The structure was not compared, because other tenants already have ${MOST_STRUCTURES} different ones.`
  return [...findings, driftFinding(surplus, problem, 'Mend the other drift, and run doctor again.')]
}
