import { appendFileSync, cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { sql } from 'drizzle-orm'
import { pgTable } from 'drizzle-orm/pg-core'
import { tenantId } from 'fastify-tenantry'
import { injectAs } from 'fastify-tenantry/testing'
import postgres from 'postgres'
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest'
import { buildApp } from '../../example/app.js'
import { createNotesTenancy } from '../../example/tenancy.js'
import { makeApp, makeTenancy } from '../support/app.js'
import { startServer } from '../support/postgres.js'

const here = (path) => fileURLToPath(new URL(path, import.meta.url))
const frozen = (path) => readFileSync(here(`release-0.1/${path}`), 'utf8')
const schema = { orders: pgTable('orders', { tenantId: tenantId() }) }
const ACTIVE = ['acme', 'initech', 'stark-2', 'hooli', 'umbrella']
const LEDGERS = [
  ['shop_acme', 'drizzle.__drizzle_migrations'],
  ['shop_by_row', 'drizzle.__drizzle_migrations'],
  ['shop_by_schema', 'tenant_initech.__drizzle_migrations'],
  ['shop_by_schema', 'stark.__drizzle_migrations'],
  ['shop_by_schema', 'drizzle.__tenantry_shared_migrations'],
]
let server

async function asSuperuser(database, statements) {
  const client = postgres(`${server.url}/${database}`, { max: 1, onnotice() {} })
  return [...(await client.unsafe(statements).finally(() => client.end()))]
}

async function restore(names, owner) {
  const databases = readdirSync(here('release-0.1/databases')).map((file) => basename(file, '.sql'))
  for (const name of databases.filter((each) => names.test(each))) {
    await asSuperuser('postgres', `drop database if exists ${name} with (force)`)
    await asSuperuser('postgres', `create database ${name} owner ${owner}`)
    await asSuperuser(name, frozen(`databases/${name}.sql`))
  }
}

// A server of its own, since the dumps name their roles and databases.
beforeAll(async () => {
  server = await startServer()
  await asSuperuser('postgres', frozen('roles.sql'))
  const at = (login) => `postgres://${login}@127.0.0.1:${server.port}`
  vi.stubEnv('APP_SERVER', at('shop_app:app-password'))
  vi.stubEnv('OWNER_SERVER', at('shop_owner:owner-password'))
  vi.stubEnv('ROW_DATABASE_SERVER', at('notes_app:notes-password'))
  vi.stubEnv('DATABASE_SERVER', server.url)
})
afterAll(() => server.destroy())

const query = async (tenancy, id, statement) => [
  ...(await tenancy.run(id, ({ cradle }) => cradle.db.execute(statement))),
]
const readLedgers = () =>
  Promise.all(LEDGERS.map(([database, table]) => asSuperuser(database, `select * from ${table} order by id`)))

describe.each(['catalog', 'tenants'])('what release 0.1 stored under its %s.jsonc', { timeout: 90_000 }, (store) => {
  let folder
  let config
  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), 'tenantry-release-'))
    config = join(folder, 'tenants.json')
    writeFileSync(config, frozen(`${store}.jsonc.txt`))
    cpSync(here('release-0.1/drizzle'), join(folder, 'drizzle'), { recursive: true })
    await restore(/^(shop|catalog)/, 'shop_owner')
    return () => rmSync(folder, { recursive: true })
  })

  it('opens with every tenant as it was', async () => {
    const tenants = await makeTenancy({ config, schema }).tenants.list()
    const plain = (id, isolation, rest) => ({
      ...{ id, name: id, hosts: [], settings: { plan: 'free' }, status: 'active', isolation },
      ...rest,
    })
    expect(tenants.toSorted((a, b) => a.id.localeCompare(b.id))).toMatchObject([
      plain('acme', 'database', {
        name: 'Acme ${Ltd} "Ünï"',
        hosts: ['portal.acme.test'],
        settings: { plan: 'pro', seats: [1, 2] },
      }),
      plain('dormant', 'row', { status: 'suspended' }),
      plain('hooli', 'row', { settings: { plan: 'team' } }),
      plain('initech', 'schema'),
      plain('stark-2', 'schema'),
      plain('umbrella', 'row'),
    ])
  })

  it("serves each tenant's own rows, before any migrate", async () => {
    const app = await makeApp({ config, schema })
    const read = sql`select item, cents, stage, placed_at = '2030-05-01 06:30Z' as on_time, extra from orders`
    app.get('/', async (request) => [...(await request.diScope.cradle.db.execute(read))])
    const get = async (host) => (await app.inject({ url: '/', headers: { host } })).json()
    const order = (id) => ({ item: `${id}'s tea ☕`, cents: 250, stage: 'paid', on_time: true, extra: { gift: true } })
    for (const id of ACTIVE) expect(await get(`${id}.shop.test`)).toEqual([order(id)])
    expect(await get('portal.acme.test')).toEqual([order('acme')])
    expect(await get('dormant.shop.test')).toMatchObject({ code: 'TENANT_SUSPENDED' })
  })

  it('has no migration run again', async () => {
    const before = await readLedgers()
    const current = { status: 'current', applied: [], pending: [], edited: [] }
    expect(await makeTenancy({ config, schema }).migrate()).toMatchObject({ ok: true, targets: Array(4).fill(current) })
    expect(await readLedgers()).toEqual(before)
  })

  it('takes a later migration, a new tenant and new rows, in formats that release 0.1 reads', async () => {
    const before = await readLedgers()
    const journal = JSON.parse(frozen('drizzle/meta/_journal.json'))
    journal.entries.push({ ...journal.entries[1], idx: 2, when: 1790000120000, tag: '0002_later' })
    writeFileSync(join(folder, 'drizzle/meta/_journal.json'), JSON.stringify(journal))
    appendFileSync(
      join(folder, 'drizzle/0002_later.sql'),
      'ALTER TABLE "orders" ADD "note" text;--> statement-breakpoint\nUPDATE "reference"."currencies" SET "revaluations" = "revaluations" + 10;',
    )
    const tenancy = makeTenancy({ config, schema })
    const migrated = { status: 'migrated', applied: ['0002_later'] }
    expect(await tenancy.migrate()).toMatchObject({ ok: true, targets: Array(4).fill(migrated) })
    const entry = { id: 3, hash: expect.stringMatching(/^[0-9a-f]{64}$/), created_at: '1790000120000' }
    expect(await readLedgers()).toMatchObject(before.map((entries) => [...entries, entry]))

    const place = {
      isolation: 'schema',
      connectionString: '${APP_SERVER}/shop_by_schema',
      adminConnectionString: '${OWNER_SERVER}/shop_by_schema',
    }
    await tenancy.tenants.create({ id: 'newcomer', ...place })
    await tenancy.tenants.update('dormant', { status: 'active' })
    await tenancy.tenants.remove('umbrella', { drop: true })

    const reopened = makeTenancy({ config, schema })
    for (const id of ['acme', 'initech', 'stark-2', 'hooli', 'dormant', 'newcomer']) {
      await query(reopened, id, sql`insert into orders (item, cents, note) values ('cake', 7, ${id})`)
      expect(await query(reopened, id, sql`select cents, note, tenant_id from orders order by id`)).toEqual([
        ...(id === 'newcomer' ? [] : [{ cents: 250, note: null, tenant_id: id }]),
        { cents: 7, note: id, tenant_id: id },
      ])
      expect(await query(reopened, id, sql`select * from reference.currencies`)).toEqual([
        { code: 'EUR', revaluations: 11 },
      ])
    }
    expect(await reopened.tenants.get('umbrella')).toBeUndefined()
    expect(await asSuperuser('shop_by_row', "select from orders where tenant_id = 'umbrella'")).toEqual([])

    // Release 0.1 refuses another format of the catalog, and any key of a tenant that it does not know.
    if (store === 'catalog') {
      const stored = "select format, tenant from tenantry.catalog, tenantry.tenants where id = 'newcomer'"
      expect(await asSuperuser('catalog', stored)).toEqual([{ format: 1, tenant: place }])
    } else {
      const text = readFileSync(config, 'utf8')
      expect(JSON.parse(/\{ "id": "newcomer".* \}/.exec(text)[0])).toEqual({ id: 'newcomer', ...place })
      expect(text.split('{ "id": "umbrella"')).toHaveLength(1)
      expect(text).toContain(frozen('tenants.jsonc.txt').split('{ "id": "hooli"')[0])
    }
  })
})

it("opens the notes that release 0.1's example stored, and adds to them", { timeout: 90_000 }, async () => {
  await restore(/^notes/, 'postgres')
  const tenancy = createNotesTenancy(here('../../tenants.example.json'))
  const app = buildApp(tenancy)
  onTestFinished(() => app.close())
  const report = await tenancy.migrate({ createDatabases: true })
  expect(report).toMatchObject({ ok: true })
  expect(report.targets.flatMap(({ edited }) => edited)).toEqual([])
  expect(report.targets.flatMap(({ applied }) => applied).filter((tag) => tag < '0003')).toEqual([])

  for (const id of ['acme', 'globex', 'initech', 'hooli', 'umbrella']) {
    await injectAs(app, id, { method: 'POST', url: '/notes', payload: { text: 'New', tags: ['new'] } })
    expect((await injectAs(app, id, '/notes')).json()).toMatchObject([
      { id: id === 'umbrella' ? 2 : 1, text: `Kept by ${id}`, tags: [id, 'old'].sort() },
      { text: 'New', tags: ['new'] },
    ])
  }
})
