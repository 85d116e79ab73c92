import { quote } from '../../../errors.js'
import { databaseOf } from '../../../postgres/places.js'
import type { SchemaObject } from '../../../postgres/structure.js'
import { essenceOf } from '../../../postgres/structure.js'
import { groupBy } from '../../operation.js'
import { type Finding, idsOf } from '../finding.js'
import { type Difference, objectOf, type Variant } from './differences.js'
import { fixScript, repairsOf } from './repairs.js'
import type { Area } from './structure-reader.js'

const BY_HAND =
  'No SQL is safe to print for this, because the right change depends on the stored data or on what was meant. Find each name in the migration files, and make the tenants that depart from the files match them by hand. If a difference is meant, put it in a new migration, so that every tenant has it.'

export function driftFinding(areas: readonly Area[], problem: string, fix: string): Finding {
  return { severity: 'warning', check: 'drift', tenants: tenantsOf(areas), problem, fix }
}

/** The differences that SQL can end come apart from the rest, so that a fix ends the whole of its finding. */
export function variantFindings({ structure, areas }: Variant, differences: readonly Difference[]): Finding[] {
  const part = areas[0]?.part ?? ''
  const repairs = repairsOf(structure, differences)
  const rest = differences.filter((difference) => !repairs.has(difference))
  const findings = rest.length > 0 ? [driftFinding(areas, describe(rest, part), BY_HAND)] : []
  if (repairs.size === 0) return findings

  const problem = describe([...repairs.keys()], part)
  const databases = [...groupBy(areas, ({ targets }) => databaseOf(targets[0].record))].map(([name, inside]) => ({
    name: quote(name, 330),
    inside,
    paths: inside.map(({ path }) => path),
  }))
  const scripted = [...groupBy(databases, ({ paths }) => JSON.stringify(paths)).values()].map((alike) => {
    const names = alike.map(({ name }) => name)
    const mended = alike.flatMap(({ inside }) => inside)
    return driftFinding(mended, problem, fixScript(names, alike[0].paths, [...repairs.values()].flat()))
  })
  return [...scripted, ...findings]
}

function describe(differences: readonly Difference[], part: string): string {
  const where = part === '' ? 'The structure' : `The structure of schema ${quote(part)}`
  const byPeers = groupBy(differences, ({ peers }) => someTenants(peers.flatMap(({ areas }) => areas)))
  return [...byPeers]
    .flatMap(([peers, some]) => [
      `${where} differs from that of ${peers}, although the same migrations are recorded:`,
      ...some.map((difference) => `- ${sentenceOf(difference)}`),
    ])
    .join('\n')
}

function sentenceOf(difference: Difference): string {
  const title = titleOf(objectOf(difference))
  switch (difference.how) {
    case 'missing':
      return `${title} is missing.`
    case 'changed':
      return `${title} is ${essenceOf(difference.own)} here, and ${essenceOf(difference.theirs)} there.`
    case 'removed':
      return `${title} is only here, and a migration seems to drop or rename it.`
    case 'unnamed':
      return `${title} is only here, and no migration names it.`
  }
}

function titleOf({ kind, table, name, definition }: SchemaObject): string {
  if (kind === 'row security') return `Row security on ${quote(table)}`
  const title = `The ${kind === 'table' ? definition : kind} ${quote(name)}`
  return table === '' ? title : `${title} on ${quote(table)}`
}

const tenantsOf = (areas: readonly Area[]) =>
  idsOf(areas.flatMap(({ targets }) => targets.flatMap(({ records }) => records)))

function someTenants(areas: readonly Area[]): string {
  const ids = tenantsOf(areas).sort()
  const named = ids.slice(0, 3).map((id) => quote(id))
  const more = ids.length > named.length ? ` and ${ids.length - named.length} more` : ''
  return `${ids.length > 1 ? 'tenants' : 'tenant'} ${named.join(', ')}${more}`
}
