import { ProvisioningFailed, quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { isTenants, type PlaceTable } from '../place/tables.js'
import {
  type CopiedSequence,
  type CopiedTable,
  isListed,
  keyOf,
  type PortableName,
  showName,
  showNames,
  type TenantCopy,
} from '../tenant-copy.js'
import type { Transfer } from '../transfer.js'

/** A table of the copy, and the table that takes its rows. All names in SQL come from `to`, and so from the server. */
export interface TablePair {
  from: CopiedTable
  /** With its columns in the order of the copy's. */
  to: PlaceTable
}

export interface Matching {
  /** The tables whose rows are loaded. */
  loaded: TablePair[]
  /** The tenant had these to itself, and here they are shared. Their rows must be here already, or no rows at all. */
  expected: TablePair[]
  /** The shared tables of the source, whose rows stay there. */
  notCopied: PortableName[]
}

const isExport = ({ misfits }: TenantCopy) => misfits === undefined

/** The copy without what `skipTables` names, and without the sequences and other objects of those tables. */
export function withoutSkipped({ skipTables, warn }: Transfer, copy: TenantCopy): TenantCopy {
  if (skipTables.length === 0) return copy
  const isSkipped = (named: PortableName) => isListed(named, skipTables)
  const skipped = [...copy.tables, ...copy.sequences].filter(isSkipped)
  const unknown = skipTables.find((name) => !skipped.some((named) => isListed(named, [name])))
  // An import of an older export loads twice, and the second time they are gone.
  if (unknown !== undefined && isExport(copy)) {
    throw new ProvisioningFailed(
      `"skipTables" (--skip-table) names ${quote(unknown)}, and the export has no such table.`,
    )
  }
  if (skipped.length > 0) warn(`These were left out, as "skipTables" says: ${showNames(skipped)}.`)
  const tables = copy.tables.filter((table) => !isSkipped(table))
  // A sequence that is marked as shared is raised if the place has it, and not missed if it has not.
  // An export of release 0.2 does not say whose a sequence is, but Postgres starts its name with the table's.
  const isOfSkipped = ({ schema, name, table }: CopiedSequence) =>
    table === undefined
      ? copy.serverVersion === undefined &&
        skipped.some((each) => each.schema === schema && name.startsWith(`${each.name}_`))
      : isSkipped({ schema, name: table })
  const gone = new Set(skipped.map(keyOf))
  for (const partition of copy.partitions) if (gone.has(keyOf(partition.parent))) gone.add(keyOf(partition))
  return {
    ...copy,
    tables,
    sequences: copy.sequences.map((each) =>
      isSkipped(each) || isOfSkipped(each) ? { ...each, isShared: true } : each,
    ),
    objects: copy.objects.filter(({ schema, table, name }) => !gone.has(keyOf({ schema, name: table ?? name }))),
    partitions: copy.partitions.filter((partition) => !gone.has(keyOf(partition))),
  }
}

/** Pairs the copy's tables with the place's, and refuses by name those that can't be carried. */
export function matchTables({ record }: AdminSession, copy: TenantCopy, tables: readonly PlaceTable[]): Matching {
  const here = new Map(tables.map((table) => [keyOf(table), table]))
  const matching: Matching = { loaded: [], expected: [], notCopied: [...copy.sharedTables] }
  const unmade: CopiedTable[] = []
  const unplaced: CopiedTable[] = []
  // It is too late to mend an export's table. The comparison of structures names a column that it lacks.
  const mayLackColumns = isExport(copy) && copy.serverVersion !== undefined
  for (const from of copy.tables) {
    const to = here.get(keyOf(from))
    if (from.isShared && to?.holding !== 'own') matching.notCopied.push(from)
    else if (to === undefined) unmade.push(from)
    else if (to.holding === 'apart') unplaced.push(from)
    else matching[isTenants(to) ? 'loaded' : 'expected'].push({ from, to: inOrderOf(from, to, mayLackColumns) })
  }
  if (unmade.length > 0) throw unmadeTables(unmade)
  if (unplaced.length > 0) throw lacksTenantColumn(unplaced, record.tenantColumn)
  for (const { from, to } of matching.loaded) {
    if (from.tenantValue === null || !to.column || to.tenantValue !== null) continue
    throw new ProvisioningFailed(
      `The column ${quote(record.tenantColumn)} of table ${showName(to)} can't hold the value ${quote(record.tenantValue)}. Give the tenant a "tenantValue" of that column's type.`,
    )
  }
  const isKeyed = copy.tables.some(({ tenantValue }) => tenantValue !== null)
  if (isKeyed && copy.tenant.tenantColumn !== record.tenantColumn) {
    throw new ProvisioningFailed(
      `The data has its tenant in the column ${quote(copy.tenant.tenantColumn)}, not ${quote(record.tenantColumn)}. Set "tenantColumn" to match.`,
    )
  }
  return matching
}

function inOrderOf(from: CopiedTable, to: PlaceTable, mayLackColumns: boolean): PlaceTable {
  const lacking = (one: CopiedTable, other: CopiedTable) =>
    one.columns.find(({ name }) => !other.columns.some((column) => column.name === name))
  const [extra, missing] = [lacking(from, to), mayLackColumns ? undefined : lacking(to, from)]
  const odd = extra ?? missing
  if (odd) {
    const how = extra ? "has a column that the migrations don't make" : 'lacks a column that the migrations make'
    throw new ProvisioningFailed(
      `Table ${showName(from)} ${how}, ${quote(odd.name)}, so its rows can't be carried. Make the table and the migrations agree.`,
    )
  }
  const isPartial = from.isPartial === true && to.holding === 'own'
  return {
    ...to,
    isPartial,
    columns: from.columns.flatMap(({ name }) => to.columns.filter((column) => column.name === name)),
  }
}

export function unmadeTables(tables: readonly PortableName[]): Error {
  return new ProvisioningFailed(
    `The migrations don't make the table ${showNames(tables)}, so its rows can't be carried. Add a migration that makes it, or drop it. An import leaves it out if "skipTables" (--skip-table) names it.`,
  )
}

export function lacksTenantColumn(tables: readonly PortableName[], column: string): Error {
  return new ProvisioningFailed(
    `Table ${showNames(tables)} has no ${quote(column)} column, so its rows can't be carried into a table that tenants share. Give it tenantId() and tenantPolicy() in a migration.`,
  )
}
