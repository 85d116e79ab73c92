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

export const keyOf = ({ kind, table, name }: Pick<SchemaObject, 'kind' | 'table' | 'name'>) =>
  `${kind}\0${table}\0${name}`

export const tableIn = ({ objects }: Structure, name: string) => objects.get(keyOf({ kind: 'table', table: '', name }))

/** Calls that one major version of Postgres prints as functions and another as SQL's own syntax, and subqueries. */
const PRINTED_BY_VERSION =
  /\b(?:extract|date_part|timezone|substring|[blr]?trim|position|overlay|overlaps|normalize)"?\(|\bAT TIME ZONE\b|\bSELECT\b/i

export const oneLine = (definition: string) =>
  definition.replace(/('[^']*'|"(?:\\.|[^"])*")|\s+/g, (_, quoted?: string) => quoted ?? ' ').trim()

export const isPrintedByVersion = ({ definition }: Pick<SchemaObject, 'definition'>) =>
  PRINTED_BY_VERSION.test(definition)

/**
 * What two objects have in common if they are alike. A dump and a restore move the casts in `varchar IN (…)` from the
 * array to its elements, and a name needs quotes on the versions where it is a keyword.
 */
export function essenceOf({
  kind,
  definition,
  state,
}: Pick<SchemaObject, 'definition' | 'state'> & { kind: string }): string {
  if (kind === 'enum') return definition
  const text = definition.replace(
    /('[^']*')|"([a-z_][a-z\d_]*)"|(?<=::character varying)::text\b|(?<=\])::text\[\]/g,
    (_, literal?: string, name?: string) => literal ?? name ?? '',
  )
  return state === 'invalid' || state === 'disabled' ? `${text} (${state})` : text
}

export const valuesOf = ({ definition }: Pick<SchemaObject, 'definition'>): string[] => JSON.parse(definition)

/** A pattern for the name as a whole word. Postgres cuts a name at 63 bytes, and the text may have the rest of it. */
export function wordPattern(name: string): string {
  const literal = name.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&').replaceAll('"', '"{1,2}')
  return `(?<!\\w)${literal}${Buffer.byteLength(name) < 63 ? '(?!\\w)' : ''}`
}

export const mentions = (text: string, name: string) => new RegExp(wordPattern(name), 'i').test(text)
