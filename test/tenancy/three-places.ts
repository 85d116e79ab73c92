import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import * as orm from 'drizzle-orm'
import { pgTable, text } from 'drizzle-orm/pg-core'
import { createTenancy } from 'fastify-tenantry'
import { afterAll, afterEach, beforeAll, onTestFinished } from 'vitest'
import { asSuperuser, column, createRole } from '../operations/deployment.js'
import { makeApp, makeTenancy } from '../support/app.js'
import { writeMigration } from '../support/migrations.js'
import { startPgBouncer } from '../support/pgbouncer.js'
import { sharedServer, uniqueName } from '../support/postgres.js'

export const notes = pgTable('notes', { body: text().notNull() })
export const model = 'defineRelations' in orm ? { relations: orm.defineRelations({ notes }) } : { schema: { notes } }

const OWN_ID = "nullif(current_setting('tenantry.tenant_id', true), '')"
const NOTES = `
  create table notes (tenant_id text not null default ${OWN_ID}, body text not null);
  alter table notes enable row level security;
  create policy own on notes using (tenant_id = ${OWN_ID});`

const PLACES = {
  acme: ['database', 'acme', 'public'],
  globex: ['schema', 'schemas', 'tenant_globex'],
  hooli: ['schema', 'schemas', 'tenant_hooli'],
  initech: ['row', 'rows', 'public'],
  umbrella: ['row', 'rows', 'public'],
}
export const IDS = Object.keys(PLACES)

/** Five tenants under the three isolations, made once for the suite that calls this. Each has a note with its id. */
export function useThreePlaces({ pooled = false } = {}) {
  const prefix = uniqueName('places')
  let config
  let folder
  let pooler
  const inPlace = (id, query) => asSuperuser(`${prefix}_${PLACES[id][1]}`, query.replace('%s', PLACES[id][2]))

  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), 'tenantry-places-'))
    const { server } = await createRole('createdb')
    const shared = { identify: { domains: ['example.com'] }, migrations: writeMigration(folder, NOTES) }
    const tenants = IDS.map((id) => {
      return { id, isolation: PLACES[id][0], connectionString: `${server}/${prefix}_${PLACES[id][1]}` }
    })
    const maker = createTenancy({ config: { ...shared, tenants: [] } })
    for (const tenant of tenants) {
      await maker.tenants.create(tenant)
      await maker.run(tenant.id, ({ cradle }) => cradle.db.insert(notes).values({ body: tenant.id }))
    }
    await maker.close()
    pooler = pooled && (await startPgBouncer(sharedServer().url))
    for (const tenant of pooler ? tenants : []) tenant.connectionString = pooler.through(tenant.connectionString)
    config = { ...shared, tenants }
  })
  afterEach(async () => {
    await Promise.all(
      ['acme', 'globex', 'hooli', 'initech'].map((id) => inPlace(id, 'delete from %s.notes where body <> tenant_id')),
    )
  })
  afterAll(async () => {
    if (pooler) await pooler.stop()
    rmSync(folder, { recursive: true })
  })

  const tenancyWith = (options = {}) => makeTenancy({ config, ...model, ...options })
  return {
    input: (id) => config.tenants.find((tenant) => tenant.id === id),
    tenancy: tenancyWith,
    async app(pluginOptions = {}, options = {}) {
      const tenancy = tenancyWith(options)
      const app = await makeApp({ config: undefined, tenancy, ...pluginOptions })
      onTestFinished(() => app.server.closeAllConnections())
      return { app, tenancy, db: tenancy.db }
    },
    /** What was added for the tenant, as the superuser finds it. */
    added: async (id) =>
      column(await inPlace(id, `select body from %s.notes where tenant_id = '${id}' and body <> '${id}' order by 1`)),
  }
}
