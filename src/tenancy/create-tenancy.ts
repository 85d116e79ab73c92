import { Jobs } from '../containers/scopes/jobs.js'
import type { DrizzleSchema } from '../database/types.js'
import { ConfigInvalid } from '../errors.js'
import type { InferCradle, NoSchema, Services, Tenancy } from './cradle.js'
import {
  BOOLEAN_RULE,
  checkOptions,
  isObject,
  type OptionRules,
  oneOf,
  TENANCY_RULES,
  type TenancyOptions,
} from './options.js'
import { type AnyTenancyOptions, Runtime } from './runtime.js'
import { statsOf } from './stats.js'

const RUNTIME = Symbol('fastify-tenantry.runtime')
const RUN_RULES = { anyStatus: BOOLEAN_RULE }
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
>(options: TenancyOptions<S, Schema, Own>): Tenancy<Omit<Own, keyof S> & InferCradle<S, Schema>>
export function createTenancy(options: AnyTenancyOptions): object {
  checkOptions(options, TENANCY_RULES, 'createTenancy')
  const runtime: Runtime = new Runtime({ ...options }, () => tenancy)
  const jobs = new Jobs(runtime.admission, runtime.context, async () => (await runtime.start()).directory)
  const operations = async () => (await runtime.open()).operations

  const tenancy: Tenancy<Record<string | symbol, unknown>> = {
    start: async () => void (await runtime.start()),
    close: () => runtime.close(),
    run: async (id, fn, runOptions) => {
      if (runOptions !== undefined) checkOptions(runOptions, RUN_RULES, 'run')
      return await jobs.run(id, fn, runOptions)
    },
    forEach: async (fn, forEachOptions = {}) => {
      checkOptions(forEachOptions, FOR_EACH_RULES, 'forEach')
      return await jobs.forEach(fn, forEachOptions)
    },
    current: () => jobs.current(),
    resolve: (name) => jobs.resolve(name),
    verify: async (verifyOptions = {}) => {
      checkOptions(verifyOptions, VERIFY_RULES, 'verify')
      return runtime.verify(verifyOptions.tenants ?? (options.verify || 'first'))
    },
    reload: async () => (await runtime.open()).directory.reload(),
    evict: (id) => runtime.evict(id),
    migrate: async (migrateOptions) => (await operations()).migrate(migrateOptions),
    stats: (statsOptions) => statsOf(runtime, statsOptions?.perTenant === true),
    tenants: {
      list: async () => (await operations()).tenants.list(),
      get: async (...args) => (await operations()).tenants.get(...args),
      create: async (...args) => (await operations()).tenants.create(...args),
      update: async (...args) => (await operations()).tenants.update(...args),
      remove: async (...args) => (await operations()).tenants.remove(...args),
    },
  }
  return Object.defineProperty(tenancy, RUNTIME, { value: runtime })
}

/** The plugin's and the testing entry's way in. */
export function runtimeOf(tenancy: unknown): Runtime {
  const runtime: unknown = isObject(tenancy) ? Reflect.get(tenancy, RUNTIME) : undefined
  if (runtime instanceof Runtime) return runtime
  throw new ConfigInvalid('"tenancy" must be what createTenancy() returned.')
}
