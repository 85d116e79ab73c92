import type { UnitOfWorkOptions } from '../database/types.js'
import { checkUnitOptions } from '../database/unit-of-work/unit-options.js'
import { ConfigInvalid } from '../errors.js'
import type { HttpOptions } from './options.js'

/** What the plugin does for one route, worked out once. */
export interface Route {
  readonly tenant: 'required' | 'optional' | 'none'
  readonly notFound: boolean
  /** The plugin's `authorize`, unless the route is exempt from it. */
  readonly authorize: HttpOptions['authorize']
  readonly unit: UnitOfWorkOptions | undefined
  /** The unit comes from the plugin's `'writes'`, so on a route with several methods it depends on the request. */
  readonly unitForWritesOnly: boolean
}

export interface RouteConfig {
  /** Absent for a not-found handler. */
  url?: string
  tenant?: unknown
  authorize?: unknown
  unitOfWork?: unknown
}

export function readRoute({ url, tenant, authorize, unitOfWork }: RouteConfig, options: HttpOptions): Route {
  const notFound = url === undefined
  const refuse = (problem: string) => new ConfigInvalid(`Route ${url ?? 'for not-found'}: ${problem}`)
  if (tenant !== undefined && tenant !== true && tenant !== false && tenant !== 'optional') {
    throw refuse("config.tenant must be true, false or 'optional'.")
  }
  if (tenant === false && unitOfWork)
    throw refuse('config.unitOfWork needs a tenant, but config.tenant is false. Remove one of the two.')

  let needs: Route['tenant'] = 'required'
  if (tenant === false || (tenant === undefined && !notFound && isExcluded(url, options.exclude))) needs = 'none'
  else if (tenant === 'optional' || (tenant === undefined && notFound)) needs = 'optional'

  const unitForWritesOnly = unitOfWork === undefined && options.unitOfWork === 'writes' && !notFound
  let unit: UnitOfWorkOptions | undefined = unitForWritesOnly || unitOfWork === true ? {} : undefined
  if (unitOfWork !== undefined && typeof unitOfWork !== 'boolean') {
    try {
      unit = checkUnitOptions(unitOfWork)
    } catch (error) {
      throw refuse(`config.unitOfWork is invalid. ${error instanceof Error ? error.message : ''}`)
    }
  }
  return {
    tenant: needs,
    notFound,
    // Any other value may be the application's own, such as a list of roles.
    authorize: authorize === false ? undefined : options.authorize,
    unit,
    unitForWritesOnly,
  }
}

/** Whole segments only: `/docs` covers `/docs/json`, and not `/docs-private`. */
export function isExcluded(path: string, prefixes: readonly string[] = []): boolean {
  return prefixes.some((given) => {
    const prefix = given.endsWith('/') ? given.slice(0, -1) : given
    return path === prefix || path.startsWith(`${prefix}/`)
  })
}
