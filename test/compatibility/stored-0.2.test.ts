import { cpSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { json, paste } from '../cli/command.js'
import { asSuperuser, asTenant, column, hasDatabase, query } from '../operations/deployment.js'
import { createShop, ISOLATIONS } from '../operations/transfer/shop.js'
import { makeTenancy } from '../support/app.js'
import { sharedServer, uniqueName } from '../support/postgres.js'

const frozen = (...path) => join(fileURLToPath(new URL('./release-0.2', import.meta.url)), ...path)
const FENCED = { code: 'TN001' }
const ORDER = (total) => `insert into orders (customer, total) select id, ${total} from customers`
const totals = async (tenancy, id) => column(await asTenant(tenancy, id, 'select total::int from orders order by 1'))

/**
 * Restores one of the release's deployments. Three things differ from what it stored: the first word of the names of
 * roles and databases, the server's port, and the end of a hold, which is `heldMs` from now.
 */
async function restore(deployment, { heldMs = -1000 } = {}) {
  const prefix = uniqueName('frozen')
  const host = `127.0.0.1:${sharedServer().port}`
  const read = (...path) =>
    readFileSync(frozen(...path), 'utf8')
      .replaceAll('frozen_', `${prefix}_`)
      .replaceAll(/127\.0\.0\.1:\d+/g, host)
      .replace(/(?<=\{"acme": ?)\d{13}(?=\})/, String(Date.now() + heldMs))
  const name = (database) => `${prefix}_${database}`
  const app = `postgres://${prefix}_app:app-password@${host}`

  await asSuperuser('postgres', read('roles.sql'))
  for (const file of readdirSync(frozen(deployment, 'databases'))) {
    await asSuperuser('postgres', `create database ${name(basename(file, '.sql'))} owner ${prefix}_owner`)
    await asSuperuser(name(basename(file, '.sql')), read(deployment, 'databases', file))
  }
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-release-'))
  const config = join(folder, 'tenants.json')
  for (const from of [frozen('drizzle'), frozen(deployment, 'drizzle')].filter(existsSync)) {
    cpSync(from, join(folder, 'drizzle'), { recursive: true })
  }
  for (const file of readdirSync(frozen(deployment)).filter((each) => each.startsWith('tenants.json'))) {
    writeFileSync(join(folder, basename(file, '.txt')), read(deployment, file))
  }
  vi.stubEnv('APP_SERVER', app)
  vi.stubEnv('OWNER_SERVER', `postgres://${prefix}_owner:owner-password@${host}`)
  onTestFinished(() => {
    vi.unstubAllEnvs()
    rmSync(folder, { recursive: true })
  })

  return {
    folder,
    config,
    name,
    tenancy: makeTenancy({ config }),
    sql: (database, text) => asSuperuser(name(database), text),
    /** As a process would that knows nothing of moves. */
    asApp: (database, id, text) =>
      query(
        `${app}/${name(database)}`,
        `set tenantry.tenant_id = '${id}'; set search_path = "tenant_${id}", public; ${text}`,
      ),
    place: (isolation, database) => ({
      isolation,
      connectionString: `\${APP_SERVER}/${name(database)}`,
      adminConnectionString: `\${OWNER_SERVER}/${name(database)}`,
    }),
    findings: async () => (await json({ folder }, ['doctor'])).findings,
  }
}

const summaryOf = (findings) => findings.map(({ severity, check, tenants }) => `${severity} ${check} ${tenants}`).sort()

it('loads its export from each isolation under each isolation, at its own migration, and then migrates it', async () => {
  const shop = await createShop(readFileSync(frozen('drizzle/0000_shop.sql'), 'utf8'))
  shop.addMigration('0001_cents', 'alter table orders rename total to cents; update orders set cents = cents * 100')
  await shop.tenants.create({ id: 'other', ...shop.place('row', 'row') })
  for (const from of ISOLATIONS) {
    for (const to of ISOLATIONS) {
      const id = `${from}_${to}`
      const input = { id, ...shop.place(to, to === 'database' ? id : to) }
      expect(await shop.tenants.import(input, frozen('exports', from))).toMatchObject({ tenant: { id }, rows: 5 })
      expect(await shop.contents(id), id).toEqual([
        'audit {"said": "order of 1.00"}',
        'audit {"said": "order of 2.00"}',
        'customers {"id": 1, "name": "acme customer", "shout": "ACME CUSTOMER", "last_order": 2}',
        'orders {"id": 1, "cents": 100.00, "customer": 1}',
        'orders {"id": 2, "cents": 200.00, "customer": 1}',
      ])
      // Row tenants share the sequence, and each of the earlier ones has drawn from it.
      const next = to === 'row' ? 3 + ISOLATIONS.indexOf(from) : 3
      const added = await shop.run(id, 'insert into orders (customer, cents) values (1, 0) returning tenant_id, id')
      expect(added).toEqual([{ tenant_id: id, id: next }])
    }
  }
  const owned = `select datname from pg_database where datdba = '${shop.owner.name}'::regrole`
  expect(await asSuperuser('postgres', owned)).toHaveLength(5)
})

describe('the old copies that its moves left under each isolation', () => {
  const OLD_PLACES = { database: 'old', schema: 'shared', row: 'shared' }
  const MOVED = ISOLATIONS.map((isolation) => `was-${isolation}`)

  it('refuse writes, are found by doctor, and are dropped by its commands', async () => {
    const d = await restore('old-copies')
    expect(await d.tenancy.migrate()).toMatchObject({ ok: true, targets: Array(3).fill({ status: 'current' }) })
    for (const [isolation, database] of Object.entries(OLD_PLACES)) {
      const id = `was-${isolation}`
      const write = `${isolation === 'database' ? 'set search_path = public;' : ''} ${ORDER(9)}`
      await expect(d.asApp(database, id, write)).rejects.toMatchObject(FENCED)
      await expect(d.tenancy.tenants.update(id, d.place(isolation, database))).rejects.toThrow('old or unfinished copy')
      await asTenant(d.tenancy, id, ORDER(4))
    }
    await asTenant(d.tenancy, 'stays', ORDER(3))

    const found = await d.findings()
    expect(summaryOf(found)).toEqual(['removed', ...MOVED].map((id) => `warning leftovers ${id}`).sort())
    for (const { fix } of found) expect(await paste(d, fix)).toMatchObject({ code: 0, stderr: '' })
    expect(await d.findings()).toEqual([])

    expect(await hasDatabase(d.name('old'))).toBe(false)
    expect(await d.sql('shared', `select from pg_namespace where nspname = 'tenant_was-schema'`)).toEqual([])
    expect(column(await d.sql('shared', 'select tenant_id from customers order by 1'))).toEqual(['stays', 'was-schema'])
    await expect(d.asApp('shared', 'was-row', ORDER(9))).rejects.toMatchObject(FENCED)
    for (const id of MOVED) expect(await totals(d.tenancy, id)).toEqual([1, 2, 3, 4])
    expect(await totals(d.tenancy, 'stays')).toEqual([1, 2, 3])
  })

  it('take their tenants back', async () => {
    const d = await restore('old-copies')
    for (const [isolation, database] of Object.entries(OLD_PLACES)) {
      await d.tenancy.tenants.move(`was-${isolation}`, d.place(isolation, database))
      await asTenant(d.tenancy, `was-${isolation}`, ORDER(4))
      expect(await totals(d.tenancy, `was-${isolation}`)).toEqual([1, 2, 3, 4])
    }
    expect(await totals(d.tenancy, 'stays')).toEqual([1, 2])
  })
})

describe('a move that was killed', () => {
  it.each([
    ['before', 'catalog', 5],
    ['after', 'holds file', 0],
  ])('%s its switch holds the tenant by the %s, until the same move has finished', async (when, _, rows) => {
    const d = await restore(`killed-${when}-switch`, { heldMs: 600_000 })
    await d.tenancy.start()
    let isAnswered = false
    const held = totals(d.tenancy, 'acme').finally(() => {
      isAnswered = true
    })
    await asTenant(d.tenancy, 'globex', ORDER(3))
    await expect(d.asApp('old', 'acme', ORDER(9))).rejects.toMatchObject(FENCED)
    expect(summaryOf(await d.findings())).toEqual(
      when === 'before'
        ? ['error move acme', 'warning leftovers acme']
        : ['warning leftovers acme', 'warning move acme'],
    )
    expect(isAnswered).toBe(false)

    expect(await d.tenancy.tenants.move('acme', d.place('database', 'new'))).toMatchObject({ rows })
    expect(await held).toEqual([1, 2])
    await asTenant(d.tenancy, 'acme', ORDER(4))
    expect(column(await d.sql('new', 'select total::int from orders order by 1'))).toEqual([1, 2, 4])
    expect(await totals(d.tenancy, 'globex')).toEqual([1, 2, 3])
    await expect(d.asApp('old', 'acme', ORDER(9))).rejects.toMatchObject(FENCED)
    expect(summaryOf(await d.findings())).toEqual(['warning leftovers acme'])
    if (when === 'after') expect(existsSync(`${d.config}.holds`)).toBe(false)
    else
      expect(await d.sql('catalog', 'select format, holds from tenantry.catalog')).toEqual([{ format: 1, holds: null }])
  })

  it("before its switch is undone by doctor's commands, once its hold has lapsed", async () => {
    const d = await restore('killed-before-switch')
    expect(await totals(d.tenancy, 'acme')).toEqual([1, 2])
    for (const { fix } of await d.findings()) expect(await paste(d, fix)).toMatchObject({ code: 0 })
    expect(await d.findings()).toEqual([])
    expect(await hasDatabase(d.name('new'))).toBe(false)
    await d.asApp('old', 'acme', ORDER(3))
    expect(await totals(d.tenancy, 'acme')).toEqual([1, 2, 3])
  })
})

it('goes on from the comments on its ledgers, and on what a migration closed', async () => {
  const d = await restore('ledgers')
  const { tenants } = d.tenancy
  for (const id of ISOLATIONS) {
    await expect(tenants.export(id, join(d.folder, id))).rejects.toThrow('"0001_steps" is partly applied')
  }
  await expect(d.asApp('rows', 'row', "insert into plans values ('pro')")).rejects.toThrow('is_closed')
  await expect(d.asApp('rows', 'row', 'table offers')).rejects.toThrow('permission denied')

  // The file's last statement failed. Its first step would multiply the totals again, if it ran twice.
  const steps = join(d.folder, 'drizzle/0001_steps.sql')
  writeFileSync(steps, readFileSync(steps, 'utf8').replace('total < 150', 'total < 250'))
  await tenants.update('row', { sharedTables: ['plans', 'offers'] })
  const migrated = { status: 'migrated', applied: ['0001_steps'] }
  expect(await d.tenancy.migrate()).toMatchObject({ ok: true, targets: Array(3).fill(migrated), warnings: [] })
  for (const id of ISOLATIONS) {
    expect(await totals(d.tenancy, id)).toEqual([100, 200])
    await asTenant(d.tenancy, id, "insert into plans values ('pro')")
    expect(await asTenant(d.tenancy, id, 'table offers')).toEqual([{ name: 'pro' }])
  }

  // Only its comment tells the former ledger from a table that every tenant would share.
  expect(await tenants.export('row', join(d.folder, 'row'))).toEqual({
    rows: 5,
    warnings: [expect.not.stringContaining('history')],
  })
  await expect(d.asApp('rows', 'row', 'table history')).rejects.toThrow('permission denied')

  // Only its ledger's comment tells the tables of a create that was killed from another tenant's.
  await tenants.create({ id: 'unborn', ...d.place('schema', 'schemas') })
  expect(await asTenant(d.tenancy, 'unborn', 'table offers')).toEqual([])
  expect(await d.findings()).toEqual([])
})
