import type { CheckedSettings } from '../../context.js'
import { ConfigInvalid, quote } from '../../errors.js'
import { isObject } from '../../options.js'

/** Postgres settings by name. Each value is sent as text, and one that is null or undefined is left unset. */
export type PgSettings = Readonly<Record<string, string | number | bigint | boolean | null | undefined>>

/** Postgres cuts each part of a longer name to 63 bytes. */
const NAME = /^[a-z_][a-z0-9_$]{0,62}(?:\.[a-z_][a-z0-9_$]{0,62})*$/i
/** A NUL, or half of a surrogate pair. */
const NO_TEXT = /[\0\p{Cs}]/u

const REFUSED_NAMES: readonly [name: RegExp, why: string][] = [
  [/^(?:role|session_authorization|search_path|tenantry\..*)$/, "the tenant's isolation decides it"],
  [/^(?:client_encoding|datestyle|standard_conforming_strings)$/, 'the driver relies on its value'],
  [/^(?:default_)?transaction_(?:isolation|read_only|deferrable)$/, 'it is an option of a unit of work'],
  [/^seed$/, 'it would stay on the connection'],
]

/** Throws `CONFIG_INVALID`, and never shows a value. Gives nothing if there is nothing to send. */
export function checkPgSettings(given: unknown, caller = 'pgSettings'): CheckedSettings | undefined {
  if (given === undefined || given === null) return undefined
  // The entries of a Map or of a promise would pass for none.
  if (!isObject(given) || ![Object.prototype, null].includes(Object.getPrototypeOf(given))) {
    throw new ConfigInvalid(`${caller} must give a plain object, such as { 'app.user_id': '42' }.`)
  }
  const settings = new Map<string, string>()
  for (const [key, value] of Object.entries(given)) {
    const name = key.toLowerCase()
    const problem = problemOf(key, value) ?? (settings.has(name) ? 'it is given twice' : undefined)
    if (problem) throw new ConfigInvalid(`${caller} can't set ${quote(key)}: ${problem}.`)
    if (value !== undefined && value !== null) settings.set(name, String(value))
  }
  return settings.size > 0 ? settings : undefined
}

function problemOf(name: string, value: unknown): string | undefined {
  if (!NAME.test(name)) return 'a name has letters, digits and "_", in parts of at most 63 with a dot between them'
  const refused = REFUSED_NAMES.find(([pattern]) => pattern.test(name.toLowerCase()))
  if (refused) return refused[1]
  if (typeof value === 'string')
    return NO_TEXT.test(value) ? "its value has a character that Postgres can't hold" : undefined
  const isScalar = Number.isFinite(value) || typeof value === 'bigint' || typeof value === 'boolean'
  if (isScalar || value === undefined || value === null) return undefined
  return 'its value must be a string, a finite number or a boolean. For an object, use JSON.stringify()'
}
