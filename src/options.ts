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
/** For an option that somebody else checks. */
export const ANY_RULE: OptionRule = ['anything', () => true]
export const STRINGS_RULE: OptionRule = ['an array of strings', listOf((item) => typeof item === 'string')]
export const FUNCTION_RULE: OptionRule = ['a function', isFunction]
export const integerRule = (least: number, most: number): OptionRule => [
  `a whole number from ${least} to ${most}`,
  (value) => Number.isSafeInteger(value) && Number(value) >= least && Number(value) <= most,
]

export const choiceRule = (choices: readonly string[]): OptionRule => [
  `one of ${choices.map((choice) => `"${choice}"`).join(', ')}`,
  oneOf(...choices),
]

interface Wording {
  /** Goes before the name of an option whose value is wrong, as in `drizzle.logger`. */
  readonly prefix?: string
  /** What to say of a key that has no rule, where there is something better than a guess at its spelling. */
  unknown?(key: string): string | undefined
}

/** The one checker of options. A misspelt option must not pass for an absent one: `authorise` would let everybody in. */
export function checkOptions(options: unknown, rules: OptionRules, caller: string, wording?: Wording): void {
  if (!isObject(options)) {
    const example = 'config' in rules ? ", such as { config: 'tenants.json' }" : ''
    throw new ConfigInvalid(`The options of ${caller} must be an object${example}.`)
  }
  const problems: string[] = []
  for (const [key, value] of Object.entries(options)) {
    const rule = Object.hasOwn(rules, key) ? rules[key] : undefined
    if (!rule) problems.push(wording?.unknown?.(key) ?? notAnOption(key, rules))
    else if (value !== undefined && !rule[1](value)) {
      problems.push(`${quote((wording?.prefix ?? '') + key)} must be ${rule[0]}.`)
    }
  }
  if (problems.length > 0) throw new ConfigInvalid(`The options of ${caller} are invalid: ${problems.join(' ')}`)
}

function notAnOption(key: string, rules: OptionRules): string {
  const near = closest(key, Object.keys(rules))
  return `${quote(key)} is not an option.${distance(key, near) <= 3 ? ` Did you mean ${quote(near)}?` : ''}`
}
