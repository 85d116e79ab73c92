import type { Resolver } from 'awilix'
import type { Results } from '../database/drizzle-types.js'
import type { DrizzleSchema, TenantDatabase } from '../database/types.js'
import { ConfigInvalid } from '../errors.js'
import { isObject } from '../options.js'
import type { NoSchema } from './cradle.js'

/** The method of a tenancy that opens the central database. The tenancy that `verify` hands out has an inert one. */
export const OPEN_CENTRAL = Symbol.for('fastify-tenantry.openCentral')

/**
 * The drizzle context of the central database, as a singleton. It works with or without a tenant, and it joins no
 * tenant's unit of work. With the option `results`, type it as `asCentralDb<typeof centralSchema, 'node-postgres'>`.
 *
 * @example
 * services: { central: asCentralDb(centralSchema) }
 */
export function asCentralDb<Schema extends DrizzleSchema = NoSchema, Shapes extends Results = 'postgres'>(
  schema?: Schema,
): Resolver<TenantDatabase<Schema, NoInfer<Shapes>>> {
  if (schema !== undefined && !isObject(schema)) {
    throw new ConfigInvalid('asCentralDb() takes the drizzle schema of the central database, as an object of tables.')
  }
  return {
    lifetime: 'SINGLETON',
    resolve(container) {
      const tenancy: unknown = container.resolve('tenancy', { allowUnregistered: true })
      const open: unknown = isObject(tenancy) ? Reflect.get(tenancy, OPEN_CENTRAL) : undefined
      if (typeof open === 'function') return open(schema)
      throw new ConfigInvalid('asCentralDb() works only in the services or the root container of a tenancy.')
    },
  }
}
