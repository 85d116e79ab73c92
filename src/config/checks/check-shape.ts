import { closest, distance } from 'fastest-levenshtein'
import { z } from 'zod'
import { type Data, isData, without } from '../data.js'
import { MOST_PROBLEMS } from '../limits.js'
import { type Path, type Problem, show } from './problems.js'

const KINDS: Record<string, string> = {
  string: 'text in double quotes',
  number: 'a whole number, with no quotes',
  int: 'a whole number',
  boolean: 'true or false, with no quotes',
  array: 'a list in [ ]',
  object: 'an object in { }',
  record: 'an object in { }',
}

/** What people call these keys elsewhere, which no count of edits would find. */
const SYNONYMS = new Map([
  ['url', 'connectionString'],
  ['databaseurl', 'connectionString'],
  ['database', 'connectionString'],
  ['domain', 'hosts'],
  ['domains', 'hosts'],
  ['hostname', 'hosts'],
  ['tenantid', 'id'],
  ['slug', 'id'],
  ['max', 'maxConnections'],
])

export interface Shaped<T> {
  /** Without the keys that have a problem, so that the checks of meaning can go on with the rest. */
  readonly value: Partial<T>
  /** Those keys, and the ones that an unknown key seems to mean: that they are absent is no further problem. */
  readonly broken: ReadonlySet<unknown>
}

const NONE: ReadonlySet<unknown> = new Set()

/**
 * Checks `data` against `schema`. `problems` holds those that `data` is already known to have, and gets the new ones.
 * The value is `data` itself and not zod's copy, which would lose a key named `__proto__`.
 */
export function checkShape<Schema extends z.ZodObject>(
  schema: Schema,
  data: unknown,
  at: Path,
  problems: Problem[],
): Shaped<z.infer<Schema>> {
  const known = new Set(problems.map(({ path }) => JSON.stringify(path)))
  const meant: string[] = []
  const { error } = schema.safeParse(withFewMistakes(schema, data))
  for (const issue of [...(error?.issues ?? []), ...protoIssues(schema, data, [])]) {
    const within = issue.path.map((step) => (typeof step === 'number' ? step : String(step)))
    const path = [...at, ...within]
    if (issue.code !== 'unrecognized_keys') {
      if (!known.has(JSON.stringify(path))) problems.push({ path, message: describe(issue, valueAt(data, within)) })
      known.add(JSON.stringify(path))
      continue
    }
    const keys = keysAt(schema, within)
    for (const key of issue.keys) {
      if (known.has(JSON.stringify([...path, key, null]))) continue
      known.add(JSON.stringify([...path, key, null]))
      const near = nearest(key, keys)
      if (near && within.length === 0) meant.push(near)
      const hint = near ? `Did you mean "${near}"?` : `The keys here are ${keys.join(', ')}.`
      problems.push({ path: [...path, key], message: `is an unknown key. ${hint}` })
    }
  }

  type Value = Partial<z.infer<Schema>>
  if (!isData(data)) return { value: {} as Value, broken: new Set(Object.keys(schema.shape)) }
  if (problems.length === 0) return { value: data as Value, broken: NONE }
  const keys = problems.map(({ path }) => String(path[at.length]))
  return { value: without(data, keys) as Value, broken: new Set([...keys, ...meant]) }
}

/** `data` without the wrong entries that come after enough of them: zod would describe a million, one by one. */
function withFewMistakes(schema: unknown, data: unknown): unknown {
  let mistakes = 0
  const isKept = (isSound: boolean) => isSound || mistakes++ <= MOST_PROBLEMS
  if (schema instanceof z.ZodArray && Array.isArray(data))
    return data.filter((item) => isKept(typeof item === 'string'))
  if (!isData(data)) return data
  const entries = Object.entries(data)
  if (schema instanceof z.ZodRecord && schema.valueType instanceof z.ZodString) {
    return Object.fromEntries(entries.filter(([, item]) => isKept(typeof item === 'string')))
  }
  if (!(schema instanceof z.ZodObject)) return data
  const kept = entries.filter(([key]) => isKept(Object.hasOwn(schema.shape, key)))
  return Object.fromEntries(kept.map(([key, item]) => [key, withFewMistakes(unwrap(schema.shape[key]), item)]))
}

function describe(issue: z.core.$ZodIssue, value: unknown): string {
  if (value === undefined) return 'is missing.'
  switch (issue.code) {
    case 'invalid_type':
      return `must be ${KINDS[issue.expected] ?? issue.expected}.`
    case 'invalid_value': {
      const choices = issue.values.map(String)
      const near = typeof value === 'string' ? nearest(value, choices) : undefined
      return `must be one of ${choices.map(show).join(', ')}.${near ? ` Did you mean "${near}"?` : ''}`
    }
    case 'invalid_union':
      return `must be ${KINDS.string}, or false.`
    case 'too_small':
      return `must be at least ${issue.minimum}.`
    case 'too_big':
      return `must be at most ${issue.maximum}.`
    default:
      return 'is not valid.'
  }
}

function nearest(word: string, choices: string[]): string | undefined {
  const plain = (text: string) => text.toLowerCase().replace(/[\s_-]/g, '')
  const written = plain(word.slice(0, 100))
  const synonym = SYNONYMS.get(written)
  if (synonym && choices.includes(synonym)) return synonym
  const near = closest(written, choices.map(plain))
  const isNear = distance(written, near) <= Math.max(1, Math.min(3, Math.floor(near.length / 2)))
  return choices.find((choice) =>
    isNear ? plain(choice) === near : written.length > 3 && plain(choice).startsWith(written),
  )
}

function valueAt(data: unknown, path: Path): unknown {
  return path.reduce<unknown>((outer, step) => (outer as Data | undefined)?.[step], data)
}

function unwrap(schema: unknown): unknown {
  return schema instanceof z.ZodOptional ? schema.unwrap() : schema
}

function keysAt(schema: unknown, [step, ...rest]: Path): string[] {
  if (!(schema instanceof z.ZodObject)) return []
  return step === undefined ? Object.keys(schema.shape) : keysAt(unwrap(schema.shape[step]), rest)
}

/** zod passes over a key named `__proto__`. */
function protoIssues(schema: unknown, data: unknown, path: string[]): z.core.$ZodIssue[] {
  if (!isData(data)) return []
  const own = Object.getOwnPropertyDescriptor(data, '__proto__')
  if (schema instanceof z.ZodRecord) {
    const issues = (own && z.safeParse(schema.valueType, own.value).error?.issues) || []
    return issues.map((issue) => ({ ...issue, path: [...path, '__proto__'] }))
  }
  if (!(schema instanceof z.ZodObject)) return []
  const issues: z.core.$ZodIssue[] = own ? [{ code: 'unrecognized_keys', keys: ['__proto__'], path, message: '' }] : []
  for (const key of Object.keys(data)) {
    if (isData(data[key])) issues.push(...protoIssues(unwrap(schema.shape[key]), data[key], [...path, key]))
  }
  return issues
}
