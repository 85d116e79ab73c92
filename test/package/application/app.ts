// Compiled as an ES module and as CommonJS, with model-0.ts or model-1.ts as model.ts. It prints what it observes.
import { AwilixResolutionError, asClass, asFunction, asValue } from 'awilix'
import { DrizzleQueryError, sql } from 'drizzle-orm'
import Fastify from 'fastify'
import tenantry, {
  createTenancy,
  type InferCradle,
  perTenant,
  type Tenant,
  type TenantDatabase,
} from 'fastify-tenantry'
import { injectAs, withOverrides, withRollback } from 'fastify-tenantry/testing'
import { type Model, model } from './model.js'
import { notes, samples, type typed } from './tables.js'

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false

class Notes {
  readonly #db: TenantDatabase<Model>

  constructor({ db }: { db: TenantDatabase<Model> }) {
    this.#db = db
  }

  async add(text: string) {
    const [note] = await this.#db.insert(notes).values({ text }).returning()
    await this.#db.insert(samples).values({ noteId: note.id, at: new Date(0) })
  }

  list() {
    return this.#db.query.notes.findMany({
      columns: { text: true, tenantId: true },
      with: { samples: { columns: { at: true } } },
    })
  }
}

let disposed = 0
const services = {
  notes: asClass(Notes)
    .scoped()
    .disposer(() => disposed++),
  greeting: perTenant(asFunction(({ tenant }: { tenant: Tenant }) => `Hello, ${tenant.id}`)),
}

declare module 'fastify-tenantry' {
  interface Cradle extends InferCradle<typeof services, Model> {}
}

export async function checkTypes() {
  const tenancy = createTenancy({ ...model, services })
  const inferred = await tenancy.run('acme', ({ cradle }) => cradle.db.query.notes.findMany())
  true satisfies Same<typeof inferred, { id: number; text: string; tenantId: string }[]>
  const listed = await Fastify().diContainer.cradle.notes.list()
  true satisfies Same<(typeof listed)[0]['samples'], { at: Date | null }[]>
  const augmented = await Fastify().diContainer.cradle.db.query.notes.findMany()
  true satisfies Same<typeof augmented, typeof inferred>
  type Row = { varchar: string; uuid: string; smallint: number; integer: number; bigint: number }
  true satisfies Same<typeof typed.$inferSelect, Row>
  // @ts-expect-error A misspelt service must not compile.
  Fastify().diContainer.cradle.greting
  // @ts-expect-error Nor must a misspelt option.
  Fastify().register(tenantry, { confg: 'tenants.json' })
}

async function main() {
  const app = Fastify()
  await app.register(tenantry, { config: 'tenants.json', ...model, services })
  app.post('/', { config: { unitOfWork: true } }, async ({ diScope: { cradle } }) => {
    await cradle.notes.add(cradle.greeting)
    return cradle.notes.list()
  })
  app.get('/errors', async ({ diScope }) => {
    const caught = (fn: () => unknown) =>
      Promise.resolve()
        .then(fn)
        .catch((error: unknown) => error)
    return [
      (await caught(() => diScope.cradle.db.execute(sql`select 1 / 0`))) instanceof DrizzleQueryError,
      (await caught(() => diScope.resolve('missing'))) instanceof AwilixResolutionError,
    ]
  })
  app.get('/failure', ({ diScope }) => diScope.cradle.db.execute(sql`select 1 / 0`))

  await app.ready()
  disposed = 0
  const add = async (id: string) => (await injectAs(app, id, { method: 'POST', url: '/' })).json()
  const observed = {
    added: await withRollback(app.tenancy, async () => [
      await add('acme'),
      await withOverrides(app.tenancy, { greeting: asValue('Overridden') }, () => add('globex')),
    ]),
    errorsAreTheApplications: (await injectAs(app, 'acme', '/errors')).json(),
    failure: (await injectAs(app, 'acme', '/failure')).json().message,
    refused: [(await injectAs(app, 'nobody', '/errors')).statusCode, (await app.inject('/errors')).statusCode],
  }
  await app.close()
  console.log(JSON.stringify({ ...observed, disposed }))
}

main()
