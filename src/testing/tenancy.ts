import type { TenantInput } from '../config/types.js'
import type { DrizzleSchema } from '../database/types.js'
import { ConfigInvalid } from '../errors.js'
import type { InferCradle, NoSchema, Services, Tenancy } from '../tenancy/cradle.js'
import { createTenancy } from '../tenancy/create-tenancy.js'
import type { TenancyOptions } from '../tenancy/options.js'

type TestTenant = string | Pick<TenantInput, 'id' | 'name' | 'hosts' | 'settings' | 'status' | 'limits'>

/**
 * A tenancy of a few tenants with no database: `db` resolves, and a query is refused without connecting. Tenants
 * answer at `<id>.localhost` and by the header `x-tenant-id`.
 *
 * @example
 * const tenancy = createTestTenancy({ tenants: ['acme', { id: 'globex', settings: { plan: 'pro' } }], services })
 */
export function createTestTenancy<
  S extends Services = Record<never, never>,
  Schema extends DrizzleSchema = NoSchema,
  Own extends object = object,
>(
  options: Omit<TenancyOptions<S, Schema, Own>, 'config' | 'store' | 'postgres' | 'centralPostgres'> & {
    tenants: readonly TestTenant[]
  },
): Tenancy<Omit<Own, keyof S> & InferCradle<S, Schema>> {
  const { tenants, ...rest } = options
  if (!Array.isArray(tenants)) throw new ConfigInvalid("createTestTenancy needs tenants, such as ['acme', 'globex'].")
  return createTenancy<S, Schema, Own>({
    ...rest,
    store: undefined,
    centralPostgres: undefined,
    config: {
      identify: { domains: ['localhost'], header: 'x-tenant-id' },
      defaults: { connectionString: 'postgres://test@no-database.invalid/{id}' },
      central: { connectionString: 'postgres://test@no-database.invalid/no.tenant' },
      tenants: tenants.map((tenant) => (typeof tenant === 'string' ? { id: tenant } : tenant)),
    },
    postgres: { socket: refuseToConnect },
  })
}

function refuseToConnect(): never {
  throw new Error(
    'A test tenancy has no database. Replace the repository with withOverrides(), or use createTenancy().',
  )
}
