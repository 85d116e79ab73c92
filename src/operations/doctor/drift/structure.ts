import type { MigrationTarget } from '../../places/migration-target.js'

/** One named thing in a schema. */
export interface SchemaObject {
  kind: 'enum' | 'function' | 'table' | 'column' | 'constraint' | 'index' | 'trigger' | 'policy' | 'row security'
  /** The table that it belongs to, or '' if it stands alone. */
  table: string
  name: string
  /** As Postgres prints it, with no qualifier on the schema's own objects. For an enum, its values as JSON. */
  definition: string
  /**
   * `forced` and `closed` are a table's row security, which `migrate` sets by the isolation. `computed` is a column
   * whose values can't be made up afterwards.
   */
  state: 'partition' | 'forced' | 'closed' | 'computed' | 'invalid' | 'disabled' | null
}

/** What a schema holds. Schemas that hold the same share one. */
export interface Structure {
  /** The server's major version. */
  version: number
  objects: ReadonlyMap<string, SchemaObject>
}

/** A schema that migrations fill: the one with a target's own tables, or one that the files name. */
export interface Area {
  /** Several, if `schema` tenants share it. */
  targets: [MigrationTarget, ...MigrationTarget[]]
  /** Null for the connection's default schema. */
  schema: string | null
  /** The schema's name in the files, or '' for the target's own. */
  part: string
  /** Areas are compared if this is the same: their ledgers record the same files, and they are the same part. */
  comparison: string
}

export interface ReadArea extends Area {
  schema: string
  /** The search path under which the definitions were printed, and can be run. */
  path: string
  structure: Structure
}

export const keyOf = ({ kind, table, name }: Pick<SchemaObject, 'kind' | 'table' | 'name'>) =>
  `${kind}\0${table}\0${name}`

export const tableIn = ({ objects }: Structure, name: string) => objects.get(keyOf({ kind: 'table', table: '', name }))
