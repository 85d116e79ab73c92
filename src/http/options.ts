import type { FastifyRequest } from 'fastify'
import type { Results } from '../database/drizzle-types.js'
import type { PgSettings } from '../database/isolation/pg-settings.js'
import type { DrizzleSchema } from '../database/types.js'
import { ConfigInvalid, quote } from '../errors.js'
import { ANY_RULE, checkOptions, isFunction, isObject, listOf, type OptionRules, oneOf } from '../options.js'
import type { Tenant } from '../stores/tenant.js'
import type { Awaitable, Cradle, Overrides, Services, Tenancy } from '../tenancy/cradle.js'
import { TENANCY_RULES, type TenancyOptions } from '../tenancy/options.js'
import type { AnyTenancyOptions } from '../tenancy/runtime.js'

export type IdentifyFunction = (request: FastifyRequest) => Awaitable<string | null | undefined>

export interface HttpOptions {
  /** Further sources of the tenant's id, asked beside the host and the header. */
  identifyBy?: readonly IdentifyFunction[]
  /** When the tenant is identified. Default `'onRequest'`. */
  identifyHook?: 'onRequest' | 'preParsing' | 'preValidation' | 'preHandler'
  /** Ties the caller to the tenant. It runs last before the handler, and anything but `true` refuses. */
  authorize?: (request: FastifyRequest, tenant: Tenant) => Awaitable<boolean>
  /**
   * Postgres settings for each statement of the request, such as `{ 'app.user_id': request.user.id }`. It is called once
   * for a request that has a tenant, after `authorize`.
   */
  pgSettings?: (request: FastifyRequest) => Awaitable<PgSettings | null | undefined>
  /** Route prefixes that have no tenant, for other plugins' routes. */
  exclude?: readonly string[]
  /** `'writes'` runs the handler of each POST, PUT, PATCH and DELETE in a unit of work. */
  unitOfWork?: 'writes' | false
}

interface OwnTenancy extends Omit<TenancyOptions<Services, DrizzleSchema, object, Results>, 'configureTenant'> {
  tenancy?: undefined
  configureTenant?: (tenant: Tenant) => Awaitable<Overrides<Cradle> | undefined>
}

interface ReadyTenancy {
  tenancy: Pick<Tenancy, 'start' | 'close'>
}

/** The options of `createTenancy`, or a ready `tenancy`, with the plugin's own. */
export type TenantryOptions = HttpOptions & (OwnTenancy | ReadyTenancy)

const HOOKS = ['onRequest', 'preParsing', 'preValidation', 'preHandler']

const RULES: OptionRules = {
  ...TENANCY_RULES,
  tenancy: ['what createTenancy() returned', isObject],
  identifyBy: ['an array of functions', listOf(isFunction)],
  identifyHook: [`one of ${HOOKS.join(', ')}`, oneOf(...HOOKS)],
  authorize: ['a function', isFunction],
  pgSettings: ['a function', isFunction],
  exclude: ['an array of paths that start with "/"', listOf((item) => typeof item === 'string' && item[0] === '/')],
  unitOfWork: ["'writes' or false", oneOf('writes', false)],
  // Fastify hands a plugin the options that are meant for `register` too.
  prefix: ANY_RULE,
  logLevel: ANY_RULE,
  logSerializers: ANY_RULE,
}

/** Checks the plugin's options, and picks out those that are for `createTenancy`. */
export function tenancyOptionsOf(options: TenantryOptions): AnyTenancyOptions {
  checkOptions(options, RULES, 'fastify-tenantry')
  const own = Object.entries(options).filter(([key, value]) => key in TENANCY_RULES && value !== undefined)
  if (options.tenancy && own.length > 0) {
    const names = own.map(([key]) => quote(key)).join(', ')
    throw new ConfigInvalid(
      `${names} would be ignored, because the plugin was given a ready "tenancy". Give those options to createTenancy().`,
    )
  }
  return Object.fromEntries(own)
}
