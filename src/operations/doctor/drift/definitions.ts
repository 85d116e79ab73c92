import type { SchemaObject } from './structure.js'

/** Calls that one major version of Postgres prints as functions and another as SQL's own syntax, and subqueries. */
const PRINTED_BY_VERSION =
  /\b(?:extract|date_part|timezone|substring|[blr]?trim|position|overlay|overlaps|normalize)"?\(|\bAT TIME ZONE\b|\bSELECT\b/i

export const oneLine = (definition: string) =>
  definition.replace(/('[^']*'|"(?:\\.|[^"])*")|\s+/g, (_, quoted?: string) => quoted ?? ' ').trim()

export const isPrintedByVersion = ({ definition }: SchemaObject) => PRINTED_BY_VERSION.test(definition)

/**
 * What two objects have in common if they are alike. A dump and a restore move the casts in `varchar IN (…)` from the
 * array to its elements, and a name needs quotes on the versions where it is a keyword.
 */
export function essenceOf({ kind, definition, state }: SchemaObject): string {
  if (kind === 'enum') return definition
  const text = definition.replace(
    /('[^']*')|"([a-z_][a-z\d_]*)"|(?<=::character varying)::text\b|(?<=\])::text\[\]/g,
    (_, literal?: string, name?: string) => literal ?? name ?? '',
  )
  return state === 'invalid' || state === 'disabled' ? `${text} (${state})` : text
}

export const valuesOf = ({ definition }: SchemaObject): string[] => JSON.parse(definition)

/** A pattern for the name as a whole word. Postgres cuts a name at 63 bytes, and the text may have the rest of it. */
export function wordPattern(name: string): string {
  const literal = name.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&').replaceAll('"', '"{1,2}')
  return `(?<!\\w)${literal}${Buffer.byteLength(name) < 63 ? '(?!\\w)' : ''}`
}

export const mentions = (text: string, name: string) => new RegExp(wordPattern(name), 'i').test(text)
