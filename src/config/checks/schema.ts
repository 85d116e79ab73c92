import { z } from 'zod'
import { MOST_TENANTS } from '../limits.js'

const text = (description: string) => z.string().meta({ description })
const texts = (description: string) => z.array(z.string()).meta({ description })
const count = (description: string, fallback?: number) =>
  z
    .int()
    .min(1)
    // The longest delay of a timer. A longer one fires at once.
    .max(2 ** 31 - 1)
    .meta({ description, ...(fallback !== undefined && { default: fallback }) })

export const DEFAULT_POOL = { acquireTimeoutMs: 5000, idleTimeoutMs: 30_000, prepare: true }
export const DEFAULT_CACHE = { maxTenants: 1000, idleTimeoutMs: 900_000 }
export const DEFAULT_RESERVED = ['www', 'api']
export const DEFAULT_CONNECTIONS = 10
export const DEFAULT_TENANT_COLUMN = 'tenant_id'

export const defaultsSchema = z
  .strictObject({
    connectionString: text('postgres://user:password@host:port/database. {id} stands for the id of the tenant.'),
    adminConnectionString: text('The same database, as a role that may create and migrate it.'),
    roleSecret: z.union([z.string(), z.literal(false)]).meta({
      description:
        "Makes the user in connectionString the tenant's own role, with a password derived from this secret. false turns off the one in defaults.",
    }),
    databases: z.record(z.string(), z.string()).meta({ description: 'Further connection strings, by name.' }),
    isolation: z
      .enum(['database', 'schema', 'row'])
      .meta({ description: "What keeps the tenant's data apart from that of others.", default: 'database' }),
    schemaName: text('Under schema isolation, the schema. The default is tenant_{id}.'),
    sharedSchemas: texts('Under schema isolation, the schemas that tenants have in common.'),
    sharedTables: texts(
      'Under row isolation, the tables that tenants have in common. "pgboss.*" is every table of that schema.',
    ),
    tenantColumn: text('The column that policies bind to the tenant.').meta({ default: DEFAULT_TENANT_COLUMN }),
    tenantValue: text(
      "What the tenant's rows hold in tenantColumn, exactly. A number goes in quotes. The default is the id.",
    ),
    status: z
      .enum(['active', 'suspended', 'maintenance'])
      .meta({ description: 'A suspended tenant gets 403, and one under maintenance 503.', default: 'active' }),
    settings: z.record(z.string(), z.unknown()).meta({ description: 'Your own data, as tenant.settings.' }),
    limits: z
      .strictObject({
        connections: count("The tenant's share of pool.maxConnections.", DEFAULT_CONNECTIONS),
        concurrentRequests: count('Requests in flight in one process. Further ones get 429.'),
        statementTimeoutMs: count("Postgres's statement_timeout for the tenant. Migrations and transfers are spared."),
      })
      .partial(),
  })
  .partial()

export const tenantSchema = z.strictObject({
  id: text('1 to 63 of a-z, 0-9, _ and -. Case does not matter.'),
  name: text('A name to show. The default is the id.').optional(),
  hosts: texts('Host names of its own, such as portal.acme.com.').optional(),
  ...defaultsSchema.shape,
})

export const identifySchema = z
  .strictObject({
    domains: texts('With example.com here, acme.example.com names the tenant acme.'),
    header: text('A request header that holds the id of the tenant.'),
    reserved: texts('Labels under the domains that name no tenant.').meta({ default: DEFAULT_RESERVED }),
    default: text('The id of the tenant that gets requests which name none.'),
  })
  .partial()

export const configSchema = z
  .strictObject({
    $schema: z.string(),
    identify: identifySchema,
    defaults: defaultsSchema.meta({ description: 'What a tenant gets where it says nothing itself.' }),
    migrations: text("drizzle-kit's output folder, relative to this file."),
    pool: z
      .strictObject({
        maxConnections: count(
          'A hard cap on connections to one Postgres server. Left out, it is 50 plus what the server can spare.',
        ),
        acquireTimeoutMs: count('The longest wait for a connection.', DEFAULT_POOL.acquireTimeoutMs),
        idleTimeoutMs: count('How long an unused connection stays open.', DEFAULT_POOL.idleTimeoutMs),
        prepare: z.boolean().meta({
          description:
            "Whether drizzle's .prepare(name) prepares a statement on the server. Nothing else is ever prepared.",
          default: true,
        }),
      })
      .partial(),
    cache: z
      .strictObject({
        maxTenants: count('The most tenant containers that are kept.', DEFAULT_CACHE.maxTenants),
        idleTimeoutMs: count('How long an unused tenant container is kept.', DEFAULT_CACHE.idleTimeoutMs),
      })
      .partial(),
    catalog: z.strictObject({ connectionString: text('The database that holds the tenants, in place of "tenants".') }),
    central: z
      .strictObject({
        connectionString: text("The database itself. It may be the catalog's, but never a tenant's."),
        adminConnectionString: text('The same database, as a role that may create and migrate it.').optional(),
        migrations: text("drizzle-kit's output folder for this database, relative to this file.").optional(),
      })
      .meta({ description: 'The database that belongs to no tenant: users, memberships, billing.' }),
    tenants: z.array(tenantSchema).max(MOST_TENANTS),
  })
  .partial()

/** The content of tenants.schema.json. */
export function jsonSchema(): object {
  return z.toJSONSchema(configSchema.meta({ title: 'fastify-tenantry tenants file', allowTrailingCommas: true }), {
    target: 'draft-7',
    override({ jsonSchema: node }) {
      if (!node.enum && node.type !== 'integer' && node.type !== 'boolean') return
      // The validator sees a value after its variables were expanded, and an editor before.
      const { description, default: fallback, ...value } = node
      for (const key of Object.keys(value)) delete node[key]
      node.anyOf = [value, { type: 'string', pattern: '\\$\\{' }]
    },
  })
}
