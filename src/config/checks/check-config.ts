import { isIP } from 'node:net'
import { resolve } from 'node:path'
import { z } from 'zod'
import { type IndexPatch, TenantIndex } from '../conflicts/tenant-index.js'
import { readConnectionString } from '../connection-strings/connection-string.js'
import { type Data, isData, without } from '../data.js'
import { MOST_TENANTS, TOO_MANY_TENANTS } from '../limits.js'
import type { Pausable } from '../pausable.js'
import type { Deployment, IdentifyConfig } from '../types.js'
import { checkCentral } from './check-central.js'
import { checkDefaults } from './check-defaults.js'
import { checkShape } from './check-shape.js'
import { checkTenant, type Rules } from './check-tenant.js'
import { checkHosts, checkId } from './names.js'
import { countOf, invalid, isEnough, type Problem, reportTo, show } from './problems.js'
import { configSchema, DEFAULT_CACHE, DEFAULT_POOL, DEFAULT_RESERVED, identifySchema } from './schema.js'
import { expandVariables } from './variables.js'

export interface CheckedConfig {
  readonly deployment: Deployment
  readonly rules: Rules
  /** The catalog's connection string. */
  readonly catalog: string | undefined
  /** In the order in which they were written. Absent with a catalog or a store. */
  readonly tenants: TenantIndex | undefined
  /** With a patch, `tenants` is the index in force, and applying the config means patching it. */
  readonly patch?: IndexPatch
}

export interface Origin {
  /** What paths are relative to. */
  readonly folder: string
  /** Whether the tenants come from the `store` option. */
  readonly hasStore: boolean
}

/** Each of these is checked on its own, so that a problem in one part hides none in another. */
const PARTS = ['identify', 'defaults', 'tenants', '$schema']
const outerSchema = configSchema.extend(Object.fromEntries(PARTS.map((key) => [key, z.unknown().optional()])))

/** Checks a config that was given as an object, and throws `CONFIG_INVALID` with every problem and its path. */
export function* checkObject(raw: unknown, origin: Origin): Pausable<CheckedConfig> {
  const problems: Problem[] = []
  const config = yield* checkValue(raw, origin, problems)
  if (config && problems.length === 0) return config
  throw invalid(`The config option has ${countOf(problems)}`, problems, 'The config')
}

/** The result may be used only if no problem was added. With `checkedIds`, those tenants have been checked already. */
export function* checkValue(
  raw: unknown,
  { folder, hasStore }: Origin,
  problems: Problem[],
  checkedIds?: readonly string[],
): Pausable<CheckedConfig | undefined> {
  if (!isData(raw)) {
    problems.push({ path: [], message: 'must be an object, such as { "tenants": [{ "id": "acme", … }] }.' })
    return undefined
  }
  const outer: Problem[] = []
  const shaped = checkShape(outerSchema, expandVariables(without(raw, PARTS), [], outer), [], outer)
  const value: z.infer<typeof configSchema> = shaped.value
  for (const problem of outer) problems.push(problem)
  checkSource(raw, hasStore, shaped.broken, problems)

  const path = value.migrations?.trim()
  if (path === '') problems.push({ path: ['migrations'], message: 'must be the path of a folder.' })
  const migrations = path === undefined ? undefined : resolve(folder, path)
  const { central, targets } = checkCentral(value.central, folder, migrations, problems)
  const catalog = value.catalog?.connectionString.trim()
  const read = catalog === undefined ? undefined : readConnectionString(catalog)
  if (typeof read === 'string') problems.push({ path: ['catalog', 'connectionString'], message: read })

  const identify = checkIdentify(raw.identify === undefined ? {} : raw.identify, problems)
  const defaults = checkDefaults(raw.defaults === undefined ? {} : raw.defaults, problems)
  const rules = { identify, defaults, catalog: typeof read === 'object' ? read.target : undefined, central: targets }
  const deployment = Object.freeze({
    identify,
    pool: Object.freeze({ ...DEFAULT_POOL, ...value.pool }),
    cache: Object.freeze({ ...DEFAULT_CACHE, ...value.cache }),
    migrations,
    central,
  })
  const tenants =
    raw.tenants === undefined || checkedIds ? undefined : yield* checkTenants(raw.tenants, rules, problems)
  const fallback = identify.default
  if (fallback !== undefined && (checkedIds?.includes(fallback) ?? tenants?.records.has(fallback)) === false) {
    problems.push({ path: ['identify', 'default'], message: `is "${fallback}", and no tenant has that id.` })
  }
  return { deployment, rules, catalog, tenants }
}

function checkSource(raw: Data, hasStore: boolean, broken: ReadonlySet<unknown>, problems: Problem[]): void {
  const given = ['tenants', 'catalog'].filter((key) => raw[key] !== undefined)
  if (hasStore) {
    for (const key of given) problems.push({ path: [key], message: "can't be used with the store option. Keep one." })
  } else if (given.length === 2) {
    problems.push({ path: ['catalog'], message: 'takes the place of "tenants". Keep one of the two.' })
  } else if (given.length === 0 && !broken.has('tenants') && !broken.has('catalog')) {
    problems.push({ path: [], message: 'needs "tenants": [ … ], or a "catalog" in its place.' })
  }
}

function* checkTenants(inputs: unknown, rules: Rules, problems: Problem[]): Pausable<TenantIndex | undefined> {
  if (!Array.isArray(inputs)) {
    problems.push({ path: ['tenants'], message: 'must be a list in [ ], such as [{ "id": "acme", … }].' })
    return undefined
  }
  if (inputs.length > MOST_TENANTS) {
    problems.push({ path: [], message: TOO_MANY_TENANTS })
    return undefined
  }

  const index = new TenantIndex(rules)
  for (const [i, input] of inputs.entries()) {
    const { record, problems: own } = checkTenant(input, rules)
    if (record && index.records.has(record.id)) {
      const message = `repeats the id "${record.id}". Ids that differ only in case are the same id.`
      own.push({ path: ['id'], kind: 'id-taken', message })
    } else if (record) {
      const resources = index.resourcesOf(record)
      for (const conflict of index.conflicts(record, resources)) own.push(conflict)
      index.set(record, resources)
    }
    for (const problem of own) problems.push({ ...problem, path: ['tenants', i, ...problem.path] })
    if (isEnough(problems)) return undefined
    yield
  }
  return index
}

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/
/** The value of the header is shown in errors, and one that names no tenant is refused. */
const TAKEN_HEADERS = ['host', 'x-forwarded-host', 'authorization', 'cookie']

function checkIdentify(raw: unknown, allProblems: Problem[]): IdentifyConfig {
  const at = ['identify']
  const problems: Problem[] = []
  const report = reportTo(problems, at)
  const { value } = checkShape(identifySchema, expandVariables(raw, at, problems), at, problems)

  const domains = checkHosts(value.domains ?? [], ['domains'], report)
  for (const [i, domain] of domains.entries()) {
    if (isIP(domain) || domain.startsWith('[')) report(['domains', i], 'is an address, which has no subdomains.')
  }
  const header = value.header?.trim()
  if (header !== undefined && (!HEADER_NAME.test(header) || TAKEN_HEADERS.includes(header.toLowerCase()))) {
    report(['header'], `is ${show(header)}, and must be the name of a header of its own, such as "x-tenant-id".`)
  }
  const reserved = value.reserved?.flatMap((label, i) => checkId(label, ['reserved', i], report) ?? [])
  const fallback = value.default === undefined ? undefined : checkId(value.default, ['default'], report)

  for (const problem of problems) allProblems.push(problem)
  return Object.freeze({
    domains,
    header: header?.toLowerCase(),
    reserved: Object.freeze(reserved ?? [...DEFAULT_RESERVED]),
    default: fallback,
  })
}
