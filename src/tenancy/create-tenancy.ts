import type { JobTerms } from '../containers/scopes/jobs.js'
import { withRelations } from '../database/drizzle-schema.js'
import type { Results } from '../database/drizzle-types.js'
import { checkPgSettings } from '../database/isolation/pg-settings.js'
import type { DrizzleSchema, TenantDatabase } from '../database/types.js'
import { ConfigInvalid, quote } from '../errors.js'
import { BOOLEAN_RULE, checkOptions, isObject, type OptionRules, oneOf } from '../options.js'
import { OPEN_CENTRAL } from './central-db.js'
import type { InferCradle, NoSchema, RunOptions, Services, Tenancy } from './cradle.js'
import { createCurrentDb } from './current-db.js'
import { TENANCY_RULES, type TenancyOptions } from './options.js'
import { requireSupportedPeers } from './peers.js'
import { type AnyTenancyOptions, Runtime, statsOf } from './runtime.js'
import { tenantsOf } from './tenants.js'

/** Shared, because the ES module and the CommonJS copy of this package may both be loaded in one process. */
const RUNTIME = Symbol.for('fastify-tenantry.runtime')
const RUN_RULES: OptionRules = {
  anyStatus: BOOLEAN_RULE,
  pgSettings: ["an object, such as { 'app.user_id': '42' }", isObject],
}
const FOR_EACH_RULES: OptionRules = {
  ...RUN_RULES,
  concurrency: ['a whole number of 1 or more', (value) => Number.isInteger(value) && Number(value) >= 1],
  signal: ['an AbortSignal', (value) => value === null || (isObject(value) && 'throwIfAborted' in value)],
}
const VERIFY_RULES = { tenants: ["'first' or 'all'", oneOf('first', 'all')] } as const

/**
 * The resolver, with no Fastify in it. It returns at once: nothing is read or connected before `start`.
 *
 * @example
 * const tenancy = createTenancy({ config: 'tenants.json', schema, services })
 * await tenancy.run('acme', (scope) => scope.cradle.notes.list())
 */
export function createTenancy<
  S extends Services = Record<never, never>,
  Schema extends DrizzleSchema = NoSchema,
  Own extends object = object,
  Shapes extends Results = 'postgres',
>(options: TenancyOptions<S, Schema, Own, Shapes>): Tenancy<Omit<Own, keyof S> & InferCradle<S, Schema, Shapes>>
export function createTenancy(options: AnyTenancyOptions): object {
  requireSupportedPeers()
  checkOptions(options, TENANCY_RULES, 'createTenancy')
  const schema = withRelations(options.schema, options.relations)
  const runtime: Runtime = new Runtime({ ...options, schema }, () => tenancy)
  const { jobs } = runtime
  const operations = () => runtime.operations()
  const directory = async () => (await runtime.open()).directory

  const warnedOf = new Set<string>()
  /** Programs may pass these calls an object with further keys, so an unknown one draws a warning, once, and no error. */
  function checkLeniently<Given extends object>(given: Given, rules: OptionRules, caller: string): Given {
    const entries = Object.entries(given ?? {})
    checkOptions(Object.fromEntries(entries.filter(([key]) => Object.hasOwn(rules, key))), rules, caller)
    const [unknown] = entries.find(([key]) => !Object.hasOwn(rules, key)) ?? []
    if (unknown !== undefined && !warnedOf.has(caller)) {
      warnedOf.add(caller)
      const known = Object.keys(rules).join(', ')
      runtime.root.log.warn(`${quote(unknown)} is not an option of ${caller}, and is ignored. Its options are ${known}`)
    }
    return given
  }

  let db: TenantDatabase<DrizzleSchema> | undefined
  const tenancy: Tenancy<Record<string | symbol, unknown>> = {
    get db() {
      db ??= createCurrentDb(runtime)
      return db
    },
    start: async () => void (await runtime.start()),
    close: () => runtime.close(),
    run: async (id, fn, runOptions) => {
      return await jobs.run(
        id,
        fn,
        termsOf(isObject(runOptions) ? checkLeniently(runOptions, RUN_RULES, 'run') : {}, 'run'),
      )
    },
    forEach: async (fn, forEachOptions = {}) => {
      const checked = checkLeniently(forEachOptions, FOR_EACH_RULES, 'forEach')
      return await jobs.forEach(fn, termsOf(checked, 'forEach'), checked)
    },
    current: () => jobs.current(),
    resolve: (name) => jobs.resolve(name),
    verify: async (verifyOptions = {}) => {
      checkOptions(verifyOptions, VERIFY_RULES, 'verify')
      return runtime.verify(verifyOptions.tenants ?? (options.verify || 'first'))
    },
    reload: async () => (await directory()).reload(),
    evict: (id) => runtime.evict(id),
    migrate: async (migrateOptions) => (await operations()).migrate(migrateOptions),
    stats: (statsOptions) => statsOf(runtime, statsOptions?.perTenant === true),
    // The operations know nothing of awilix, and hand a seed the scope that the runtime gave them.
    tenants: tenantsOf(runtime) as Tenancy<Record<string | symbol, unknown>>['tenants'],
  }
  return Object.defineProperties(tenancy, {
    [RUNTIME]: { value: runtime },
    [OPEN_CENTRAL]: { value: (schema?: DrizzleSchema) => runtime.openCentral(schema) },
  })
}

function termsOf({ anyStatus, pgSettings }: RunOptions, caller: string): JobTerms {
  return { anyStatus: anyStatus === true, pgSettings: checkPgSettings(pgSettings, `The "pgSettings" of ${caller}`) }
}

/** The plugin's and the testing entry's way in. */
export function runtimeOf(tenancy: unknown): Runtime {
  const runtime = findRuntime(tenancy)
  if (runtime) return runtime
  throw new ConfigInvalid('"tenancy" must be what createTenancy() returned.')
}

export function findRuntime(value: unknown): Runtime | undefined {
  const runtime: unknown = isObject(value) ? Reflect.get(value, RUNTIME) : undefined
  return isObject(runtime) ? (runtime as Runtime) : undefined
}
