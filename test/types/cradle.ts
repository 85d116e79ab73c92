import { asClass, asFunction, asValue, createContainer } from 'awilix'
import { integer, pgTable, text } from 'drizzle-orm/pg-core'
import Fastify from 'fastify'
import tenantry, {
  addToCollection,
  asCollection,
  bySetting,
  createTenancy,
  decorate,
  fromRequest,
  type InferCradle,
  intercept,
  perTenant,
  type Tenant,
  tenantId,
  tenantPolicy,
} from 'fastify-tenantry'
import { createTestTenancy, injectAs, withOverrides } from 'fastify-tenantry/testing'
import { expectTypeOf } from 'vitest'

const schema = { notes: pgTable('notes', { id: integer().primaryKey(), text: text().notNull() }) }

class Mailer {
  send(_to: string): void {}
}
class SmtpMailer extends Mailer {
  host = 'smtp'
}
class Clock {
  now = () => 0
}

const services = {
  mailer: perTenant(asClass(Mailer)),
  clock: decorate(asClass(Clock).singleton(), (inner) => inner),
  timed: intercept(asClass(Clock).scoped(), (call, cradle: { tenant: Tenant }) => cradle.tenant && call.proceed()),
  mailers: asCollection<Mailer>([asClass(Mailer).singleton(), asClass(SmtpMailer).singleton()]),
  region: bySetting('region', { eu: asValue<'eu'>('eu'), us: asValue<'us'>('us') }),
  user: fromRequest<{ name: string }>(),
}

declare module 'fastify-tenantry' {
  interface Cradle extends InferCradle<typeof services, typeof schema> {}
}

const config = 'tenants.json'
const tenancy = createTenancy({
  config,
  schema,
  services,
  container: createContainer<{ legacy: 1 }>({ strict: true }).register({ legacy: asValue<1>(1) }),
  configureTenant: async (tenant) =>
    tenant.settings.plan === 'pro'
      ? {
          mailer: asClass(SmtpMailer).singleton(),
          mailers: addToCollection([asClass(Mailer).singleton()]),
          clock: decorate((inner: Clock) => inner),
          timed: intercept<Clock>((call) => call.proceed()),
          added: asValue(1),
        }
      : {},
})

expectTypeOf(await tenancy.db.query.notes.findFirst()).toEqualTypeOf<{ id: number; text: string } | undefined>()
const likePg = createTenancy({ config, schema, results: 'node-postgres' })
expectTypeOf((await likePg.db.execute<{ one: number }>('select 1 as one')).rows).toEqualTypeOf<{ one: number }[]>()
// @ts-expect-error: the default driver's result is an array
void (await tenancy.db.execute('select 1')).rows
await likePg.run('acme', ({ cradle }) => expectTypeOf(cradle.db).toEqualTypeOf(likePg.db), { pgSettings: { 'a.b': 1 } })
// @ts-expect-error: a setting is no object
await likePg.forEach(() => {}, { pgSettings: { 'app.user': {} } })
await Fastify().register(tenantry, { tenancy: likePg, pgSettings: async ({ id }) => ({ 'app.request_id': id }) })
await Fastify().register(tenantry, { config, results: 'node-postgres' })

await tenancy.run('acme', async ({ cradle }) => {
  expectTypeOf(cradle.db).toEqualTypeOf(tenancy.db)
  expectTypeOf(cradle.mailer).toEqualTypeOf<Mailer>()
  expectTypeOf(cradle.clock).toEqualTypeOf<Clock>()
  expectTypeOf(cradle.timed).toEqualTypeOf<Clock>()
  expectTypeOf(cradle.mailers).toEqualTypeOf<Mailer[]>()
  expectTypeOf(cradle.region).toEqualTypeOf<'eu' | 'us'>()
  expectTypeOf(cradle.user).toEqualTypeOf<{ name: string }>()
  expectTypeOf(cradle.legacy).toEqualTypeOf<1>()
  expectTypeOf(await cradle.db.query.notes.findMany()).toEqualTypeOf<{ id: number; text: string }[]>()
  // @ts-expect-error a misspelt service
  cradle.mailr
  // @ts-expect-error a table that the schema lacks
  cradle.db.query.tags
})
expectTypeOf(tenancy.resolve('mailer')).toEqualTypeOf<Mailer>()
// @ts-expect-error a misspelt service
tenancy.resolve('mailr')
// @ts-expect-error an override of another type
createTenancy({ config, services, configureTenant: () => ({ mailer: asClass(Clock).singleton() }) })
// @ts-expect-error a built-in name
createTenancy({ config, services, configureTenant: () => ({ connectionString: asValue('') }) })
// @ts-expect-error a decorator that changes the type
decorate(asClass(Clock), () => new Mailer())
// @ts-expect-error no services were given
createTenancy({ config }).resolve('mailer')

const app = Fastify()
app.register(tenantry, { tenancy, authorize: (request, tenant) => request.host === tenant.id })
app.register(tenantry, { config, schema, services, configureTenant: () => ({ mailer: asClass(SmtpMailer) }) })
app.register(tenantry, { config, container: createContainer({ strict: true }).register({ legacy: asValue(1) }) })
// @ts-expect-error an override of another type
app.register(tenantry, { config, services, configureTenant: () => ({ mailer: asFunction(() => 1) }) })

app.get('/', { config: { tenant: 'optional', unitOfWork: { retries: 1 } } }, async (request) => {
  expectTypeOf(request.tenant).toEqualTypeOf<Tenant | null>()
  expectTypeOf(request.diScope.cradle.mailer).toEqualTypeOf<Mailer>()
  expectTypeOf(app.tenancy.resolve('clock')).toEqualTypeOf<Clock>()
  expectTypeOf(await request.diScope.cradle.db.query.notes.findMany()).toEqualTypeOf<{ id: number; text: string }[]>()
  // @ts-expect-error a misspelt service
  request.diScope.cradle.mailr
})
// @ts-expect-error no such mode
app.get('/', { config: { tenant: 'sometimes' } }, async () => {})

await injectAs(app, 'acme', '/')
const forTests = createTestTenancy({ tenants: ['acme'], services })
await withOverrides(forTests, { clock: asValue({ now: () => 1 }) }, () => {})
// @ts-expect-error a fake of another type
await withOverrides(forTests, { clock: asValue({ now: 'noon' }) }, () => {})

const typedRows = pgTable(
  'typed',
  { a: tenantId(), b: tenantId({ type: 'integer' }), c: tenantId({ name: 'org', type: 'uuid' }) },
  () => [tenantPolicy({ column: 'org', type: 'uuid' })],
)
expectTypeOf<typeof typedRows.$inferSelect>().toEqualTypeOf<{ a: string; b: number; c: string }>()
export const typedInsert: typeof typedRows.$inferInsert = {}
// @ts-expect-error no such type of tenant column
tenantId({ type: 'real' })
