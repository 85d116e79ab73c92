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
}

export interface CopiedSequence extends PortableName {
  /** The last value that it gave. */
  value: string
  /** It is neither the tenant's own nor a copied table's, so the new place need not have it. */
  isShared?: boolean
}

export const OBJECT_KINDS = [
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
  kind: (typeof OBJECT_KINDS)[number]
  /** The table that it belongs to, which lies in `schema`. */
  table: string | null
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
  /** The tables at the source that belong to no one tenant, and are not in `tables`. */
  sharedTables: PortableName[]
  /** The table's rows as COPY text. One table is read at a time. */
  read(table: CopiedTable): AsyncIterable<Buffer>
  digest(table: CopiedTable): Promise<Digest>
}

export const keyOf = ({ schema, name }: PortableName) => JSON.stringify([schema, name])

export const showName = ({ schema, name }: PortableName) => quote(schema === null ? name : `${schema}.${name}`, 130)

export function showNames(names: readonly PortableName[], most = 10): string {
  const more = names.length > most ? ` and ${names.length - most} more` : ''
  return names.slice(0, most).map(showName).join(', ') + more
}

/** Whether `sharedTables` names the table. */
export const isListed = ({ schema, name }: PortableName, sharedTables: readonly string[]) =>
  sharedTables.includes(`${schema ?? 'public'}.${name}`) || (schema === null && sharedTables.includes(name))
