import type { Isolation } from '../../config/types.js'
import { quote } from '../../errors.js'

/** A name that means the same under every isolation. `schema` is null for the tenant's default schema. */
export interface PortableName {
  schema: string | null
  name: string
}

export interface CopiedTable extends PortableName {
  /** In the order of the COPY text. Generated columns are left out. */
  columns: { name: string; type: string }[]
  /** The tenant's value as this table's tenant column shows it. Null if the table has no such column. */
  tenantValue: string | null
  /** The source shares it among its tenants, so it is loaded only where the tenant has a table of its own for it. */
  isShared?: boolean
  /** The tenant also reads rows of it that are not its own, such as built-in ones. Those are not in the copy. */
  isPartial?: boolean
}

/** A partition of a copied table. The new place gets it if the migrations don't make it. */
export interface CopiedPartition extends PortableName {
  parent: PortableName
  /** As Postgres prints it. Null for the one that holds the tenant's value, which may change on the way. */
  bound: string | null
  /** How it is partitioned in turn. */
  key: string | null
}

export interface CopiedSequence extends PortableName {
  /** The last value that it gave. */
  value: string
  /** It is neither the tenant's own nor a copied table's, so the new place need not have it. */
  isShared?: boolean
  /** The table whose column owns it. */
  table?: string
}

/** The kinds that release 0.2 knows. It refuses a manifest whose `objects` have another. */
export const FIRST_OBJECT_KINDS = [
  'constraint',
  'extension',
  'foreign table',
  'function',
  'index',
  'materialized view',
  'partition',
  'policy',
  'sequence',
  'trigger',
  'view',
] as const

/** Something besides rows. It is not copied: the migrations must make it. */
export interface NamedObject extends PortableName {
  kind: string
  /** The table that it belongs to, which lies in `schema`. */
  table: string | null
  /** Of its definition, in a form that is the same under every isolation. An export of release 0.2 has none. */
  hash?: string
  /** Another version of Postgres may print its definition in other words. */
  isPrintedByVersion?: boolean
}

/** A constraint that some of the tenant's rows no longer meet, or never had to. */
export interface Misfit {
  table: PortableName
  constraint: string
}

/** What rows come to, in any order and for any tenant value. */
export interface Digest {
  rows: number
  checksum: string
}

/** An entry of the source's ledger. `tag` is null for one that matches no file. */
export interface CopiedMigration {
  tag: string | null
  hash: string
}

/** One consistent state of a tenant's data: an open snapshot, or an export. */
export interface TenantCopy {
  tenant: { id: string; isolation: Isolation; tenantColumn: string; tenantValue: string }
  migrations: CopiedMigration[]
  tables: CopiedTable[]
  sequences: CopiedSequence[]
  /** The materialized views that hold rows. They are refreshed, not copied. */
  views: PortableName[]
  objects: NamedObject[]
  /** Parents first. */
  partitions: CopiedPartition[]
  /** The major version of the source's server. An export of release 0.2 has none. */
  serverVersion?: number
  /** The tables at the source that belong to no one tenant, and are not in `tables`. */
  sharedTables: PortableName[]
  /** The table's rows as COPY text. One table is read at a time. */
  read(table: CopiedTable): AsyncIterable<Buffer>
  digest(table: CopiedTable): Promise<Digest>
  /** Only an open snapshot has these two. */
  enums?: (PortableName & { values: string[] })[]
  misfits?(): Promise<Misfit[]>
}

export const keyOf = ({ schema, name }: PortableName) => JSON.stringify([schema, name])

export const showName = ({ schema, name }: PortableName) => quote(schema === null ? name : `${schema}.${name}`, 130)

export function showNames(names: readonly PortableName[], most = 10): string {
  const more = names.length > most ? ` and ${names.length - most} more` : ''
  return names.slice(0, most).map(showName).join(', ') + more
}

/** Whether `sharedTables` names the table. */
export const isListed = ({ schema, name }: PortableName, sharedTables: readonly string[]) =>
  sharedTables.includes(`${schema ?? 'public'}.${name}`) ||
  sharedTables.includes(schema === null ? name : `${schema}.*`)
