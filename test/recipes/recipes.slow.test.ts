import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node'
import PgBoss from 'pg-boss'
import { expect, it, onTestFinished } from 'vitest'
import WebSocket from 'ws'
import { notes } from '../../example/schema.js'
import { wiring } from '../../example/tenancy.js'
import { root } from '../docs/pages.js'
import { as, configOf, makeApp, makeTenancy } from '../support/app.js'
import { createDatabase } from '../support/postgres.js'
import { loadRecipe } from './load-recipe.js'

const recipe = (page, heading) => loadRecipe(page, { heading })

async function migratedApp() {
  const tenants = []
  for (const id of ['acme', 'globex']) tenants.push({ id, connectionString: (await createDatabase()).url })
  const config = configOf(tenants, { migrations: join(root, 'example/drizzle') })
  const app = await makeApp({ config, schema: wiring.schema })
  expect((await app.tenancy.migrate()).ok).toBe(true)
  return app
}

const textsOf = (tenancy, id) =>
  tenancy.run(id, async ({ cradle }) => (await cradle.db.select().from(notes)).map((note) => note.text))
const allTexts = async (tenancy) => [await textsOf(tenancy, 'acme'), await textsOf(tenancy, 'globex')]

it("the queue consumer writes each job to its own tenant's database", async () => {
  const { enqueue, consume } = await recipe('background-work', 'A queue consumer')
  const { tenancy } = await migratedApp()
  const boss = new PgBoss({ connectionString: (await createDatabase()).url, pollingIntervalSeconds: 0.5 })
  await boss.start()
  onTestFinished(() => boss.stop({ graceful: false }))
  await consume(boss, tenancy)
  for (const id of ['acme', 'globex']) await tenancy.run(id, () => enqueue(boss, tenancy, `for ${id}`))
  await expect.poll(() => allTexts(tenancy), { timeout: 20_000 }).toEqual([['for acme'], ['for globex']])
})

it('the nightly job cleans one tenant although another fails', async () => {
  const { deleteEmptyNotes } = await recipe('background-work', 'A nightly job')
  const { tenancy } = await migratedApp()
  await tenancy.run('acme', ({ cradle }) => cradle.db.execute('drop table notes cascade'))
  await tenancy.run('globex', ({ cradle }) => cradle.db.insert(notes).values([{ text: '' }, { text: 'kept' }]))
  expect([await deleteEmptyNotes(tenancy), await textsOf(tenancy, 'globex')]).toEqual([['acme'], ['kept']])
})

it('the WebSocket saves each message for its tenant, meets a suspension, and leaves no lease', async () => {
  const { liveNotes } = await recipe('background-work', 'A WebSocket')
  const app = await migratedApp()
  await liveNotes(app)
  const address = await app.listen({ host: '127.0.0.1', port: 0 })
  const socket = new WebSocket(`${address.replace('http', 'ws')}/live`, { headers: { 'x-tenant-id': 'globex' } })
  await once(socket, 'open')
  socket.send('hello')
  expect([String(await once(socket, 'message').then(([data]) => data)), await allTexts(app.tenancy)]).toEqual([
    'saved',
    [[], ['hello']],
  ])
  await app.tenancy.tenants.update('globex', { status: 'suspended' })
  socket.send('too late')
  expect((await once(socket, 'close'))[0]).toBe(1011)
  await expect.poll(() => app.tenancy.stats().inFlight).toBe(0)
})

it('the one file of an existing application serves each tenant through its db', async () => {
  const tenants = []
  for (const id of ['acme', 'globex']) tenants.push({ id, connectionString: (await createDatabase(id)).url })
  const { tenancy, db } = await loadRecipe('adopting', {
    undo: [["'tenants.json'", JSON.stringify(configOf(tenants))]],
  })
  const app = await makeApp({ config: undefined, tenancy })
  app.get('/', async () => (await db.execute('select current_database() as name')).rows[0].name)
  for (const id of ['acme', 'globex']) expect((await app.inject({ url: '/', headers: as(id) })).body).toContain(id)
})

it('Prometheus gets connections and units', async () => {
  const { metricsOf } = await recipe('observability', 'Prometheus')
  const { tenancy } = await migratedApp()
  const registry = metricsOf(tenancy)
  await tenancy.run('acme', ({ cradle }) => cradle.unitOfWork.run(() => cradle.db.select().from(notes)))
  const text = await registry.metrics()
  expect(text).toMatch(/^tenantry_connections_open\{server="[^"]+:\d+"\} [1-9]/m)
  expect(text).toContain('tenantry_unit_seconds_count{outcome="commit"} 1')
})

it("OpenTelemetry spans carry the tenant's id", async () => {
  const { traceTenants } = await recipe('observability', 'OpenTelemetry')
  const tenancy = makeTenancy()
  const exporter = new InMemorySpanExporter()
  const provider = traceTenants(tenancy, new SimpleSpanProcessor(exporter))
  const work = () => provider.getTracer('app').startSpan('work').end()
  for (const id of ['acme', 'globex']) await tenancy.run(id, work)
  work()
  await provider.forceFlush()
  expect(exporter.getFinishedSpans().map((span) => `${span.name} ${span.attributes['tenant.id']}`)).toEqual([
    'build tenant acme',
    'work acme',
    'build tenant globex',
    'work globex',
    'work undefined',
  ])
})

it("the drawing in the docs is the example's", async () => {
  const report = await makeTenancy(wiring).verify()
  expect(readFileSync(join(root, 'docs/lifetimes.md'), 'utf8')).toContain(`\`\`\`mermaid\n${report.toMermaid()}\`\`\``)
})
