import { asClass, asFunction } from 'awilix'
import { integer, pgTable } from 'drizzle-orm/pg-core'
import { type Cradle, createTenancy, type InferCradle, perTenant } from 'fastify-tenantry'
import { expectTypeOf } from 'vitest'

const schema = { notes: pgTable('notes', { id: integer().primaryKey() }) }
type BuiltIns = InferCradle<Record<never, never>, typeof schema>

class Notes {
  readonly db
  constructor({ db }: Pick<Cradle, 'db'>) {
    this.db = db
  }
  list() {
    return this.db.query.notes.findMany()
  }
  async connect() {}
}

interface Digest {
  count(): Promise<number>
}
function makeDigest({ notes }: Pick<Cradle, 'notes'>): Digest {
  return { count: async () => (await notes.list()).length }
}

const services = {
  notes: perTenant(
    asClass(Notes, { asyncInit: 'connect', asyncDispose: (notes: Notes): Promise<void> => notes.connect() }),
  ),
  digest: asFunction(makeDigest).scoped(),
  builtIn: asFunction(({ db }: BuiltIns) => ({ list: () => db.query.notes.findMany() })).scoped(),
  own: asFunction(({ notes }: { notes: Notes }) => ({ list: () => notes.list() })).scoped(),
}

declare module 'fastify-tenantry' {
  interface Cradle extends InferCradle<typeof services, typeof schema> {}
}

const tenancy = createTenancy({ config: 'tenants.json', schema, services, asyncInit: true, injectionMode: 'PROXY' })
await tenancy.run('acme', async ({ cradle }) => {
  expectTypeOf(await cradle.notes.list()).toEqualTypeOf<{ id: number }[]>()
  expectTypeOf(cradle.digest).toEqualTypeOf<Digest>()
  expectTypeOf(await cradle.builtIn.list()).toEqualTypeOf<{ id: number }[]>()
  expectTypeOf(await cradle.own.list()).toEqualTypeOf<{ id: number }[]>()
})
// @ts-expect-error a priority is a number
asClass(Notes, { asyncInitPriority: 'first' })
