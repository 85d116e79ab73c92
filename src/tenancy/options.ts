import type { AwilixContainer, InjectionModeType } from 'awilix'
import type { TenancyConfig } from '../config/types.js'
import type { CradleOf } from '../containers/awilix-internals.js'
import type { LifecycleSwitches } from '../containers/lifecycle/lifecycle-options.js'
import type { Results } from '../database/drizzle-types.js'
import { checkDriverOptions } from '../database/options.js'
import type {
  DriverOptions,
  DrizzleOptions,
  DrizzleSchema,
  PostgresOptions,
  RelationsOption,
  SchemaOption,
} from '../database/types.js'
import { LOG_LEVELS, type Logger } from '../log.js'
import { BOOLEAN_RULE, hasMethods, isFunction, isObject, type OptionRules, oneOf } from '../options.js'
import type { DirectoryOptions } from '../stores/open-directory.js'
import type { TenantStore } from '../stores/store.js'
import type { Tenant } from '../stores/tenant.js'
import { LONGEST_TIMER_MS } from '../timings.js'
import type { Awaitable, NoSchema, Overrides, Services } from './cradle.js'

export interface TenancyOptions<
  S extends Services = Services,
  Schema extends DrizzleSchema = NoSchema,
  Own extends object = object,
  Shapes extends Results = 'postgres',
> extends LifecycleSwitches {
  /** The path of the tenants file, or the same as an object. */
  config?: string | URL | TenancyConfig
  /** The drizzle schema. */
  schema?: SchemaOption<Schema>
  /** Under drizzle 1.0, what `defineRelations()` returned. It gives `db.query`. */
  relations?: RelationsOption<Schema>
  services?: S
  /** Your own strict awilix root. The tenancy takes it over, and disposes it on `close`. */
  container?: AwilixContainer<Own>
  /** awilix's injection mode, for the root that the tenancy creates. Default `'PROXY'`. */
  injectionMode?: InjectionModeType
  /** Overrides or adds services for one tenant. Here `.singleton()` means one for that tenant. */
  configureTenant?: (tenant: Tenant) => Awaitable<NoInfer<Overrides<Omit<Own, keyof S> & CradleOf<S>>> | undefined>
  store?: TenantStore
  /** Whose wiring `start` checks: the first active tenant's (the default), every one's, or nobody's. */
  verify?: 'first' | 'all' | false
  /** How long closing, or removing a tenant, waits for work under way. Default 10,000. */
  drainTimeoutMs?: number
  /** Default: the app's logger, or with no app, warnings and errors on stderr. */
  logger?: Logger
  drizzle?: DrizzleOptions
  /** With `'node-postgres'`, every `db` gives results, values and errors the shapes of that driver. */
  results?: Shapes
  /** Driver options such as `ssl`, for all tenants or as a function of one. */
  postgres?: PostgresOptions
  /** Driver options for the catalog's connections, such as `password` and `ssl`. */
  catalogPostgres?: DriverOptions
  /** Driver options for the central database. Default: `postgres`, unless that is a function. */
  centralPostgres?: DriverOptions
}

export const TENANCY_RULES: Record<keyof TenancyOptions, OptionRules[string]> = {
  config: ['a path or an object', (value) => typeof value === 'string' || isObject(value)],
  schema: ['an object of drizzle tables and relations', isObject],
  relations: ['what defineRelations() returned', isObject],
  services: ['an object of awilix resolvers', isObject],
  container: ['an awilix container', hasMethods('createScope', 'register', 'getRegistration')],
  injectionMode: ["'PROXY' or 'CLASSIC'", oneOf('PROXY', 'CLASSIC')],
  asyncInit: BOOLEAN_RULE,
  asyncDispose: BOOLEAN_RULE,
  eagerInject: BOOLEAN_RULE,
  configureTenant: ['a function', isFunction],
  store: ['an object', isObject],
  verify: ["'first', 'all' or false", oneOf('first', 'all', false)],
  drainTimeoutMs: [
    `a number of milliseconds from 0 to ${LONGEST_TIMER_MS}`,
    (value) => typeof value === 'number' && value >= 0 && value <= LONGEST_TIMER_MS,
  ],
  logger: ['a logger with the methods of pino', hasMethods(...LOG_LEVELS, 'child')],
  drizzle: ['an object', isObject],
  results: ["'postgres' or 'node-postgres'", oneOf('postgres', 'node-postgres')],
  postgres: ['an object or a function', (value) => isObject(value) || isFunction(value)],
  catalogPostgres: ['an object', isObject],
  centralPostgres: ['an object', isObject],
}

/** What the directory needs of a tenancy's options, checked. */
export function storeOptionsOf(
  options: Pick<TenancyOptions, 'config' | 'store' | 'postgres' | 'catalogPostgres'>,
): Omit<DirectoryOptions, 'log' | 'onChange'> {
  const { config, store, postgres, catalogPostgres } = options
  return {
    config,
    store,
    catalogPostgres: catalogPostgres && checkDriverOptions(catalogPostgres, 'catalogPostgres'),
    // A function needs a tenant, and the catalog is none.
    postgres: typeof postgres === 'function' ? undefined : checkDriverOptions(postgres),
  }
}
