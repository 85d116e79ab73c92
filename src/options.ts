import { closest, distance } from 'fastest-levenshtein'
import { ConfigInvalid, quote } from './errors.js'

/** What an option must be, in words, and the test for it. */
export type OptionRule = readonly [expected: string, accepts: (value: unknown) => boolean]
export type OptionRules = Record<string, OptionRule>

export const isObject = (value: unknown): value is object =>
  typeof value === 'object' && value !== null && !Array.isArray(value)
export const isFunction = (value: unknown) => typeof value === 'function'
export const oneOf =
  (...allowed: unknown[]) =>
  (value: unknown) =>
    allowed.includes(value)
export const hasMethods =
  (...names: string[]) =>
  (value: unknown) =>
    isObject(value) && names.every((name) => isFunction(Reflect.get(value, name)))
export const listOf = (accepts: (item: unknown) => boolean) => (value: unknown) =>
  Array.isArray(value) && value.every(accepts)

export const BOOLEAN_RULE: OptionRule = ['true or false', oneOf(true, false)]
export const FUNCTION_RULE: OptionRule = ['a function', isFunction]
export const integerRule = (least: number, most: number): OptionRule => [
  `a whole number from ${least} to ${most}`,
  (value) => Number.isSafeInteger(value) && Number(value) >= least && Number(value) <= most,
]

/** The one checker of options. A misspelt option must not pass for an absent one: `authorise` would let everybody in. */
export function checkOptions(options: unknown, rules: OptionRules, caller: string): void {
  if (!isObject(options)) {
    const example = 'config' in rules ? ", such as { config: 'tenants.json' }" : ''
    throw new ConfigInvalid(`The options of ${caller} must be an object${example}.`)
  }
  const problems = Object.entries(options).flatMap(([key, value]) => {
    const rule = Object.hasOwn(rules, key) ? rules[key] : undefined
    if (rule) return value === undefined || rule[1](value) ? [] : [`${quote(key)} must be ${rule[0]}.`]
    const near = closest(key, Object.keys(rules))
    return [`${quote(key)} is not an option.${distance(key, near) <= 3 ? ` Did you mean ${quote(near)}?` : ''}`]
  })
  if (problems.length > 0) throw new ConfigInvalid(`The options of ${caller} are invalid: ${problems.join(' ')}`)
}
