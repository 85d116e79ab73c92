import { spawnSync } from 'node:child_process'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { asFunction, asValue, createContainer } from 'awilix'
import { sql } from 'drizzle-orm'
import * as main from 'fastify-tenantry'
import * as testing from 'fastify-tenantry/testing'
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest'
import { z } from 'zod'
import { command, json } from '../cli/command.js'
import { as, bareApp, configOf, makeApp, makeTenancy } from '../support/app.js'
import { createDatabase, uniqueName } from '../support/postgres.js'
import * as pinned from './surface.js'

const here = (path) => fileURLToPath(new URL(path, import.meta.url))
const readJson = (path) => JSON.parse(readFileSync(here(path), 'utf8'))
const including = (items) => expect.arrayContaining(items)
const one = () => 1
const eachOption = (options) =>
  Object.entries(options).flatMap(([key, values]) => values.map((value) => ({ [key]: value })))

let url
let config
beforeAll(async () => {
  ;({ url } = await createDatabase())
  const tenant = { id: 'acme', connectionString: url, isolation: 'schema', sharedSchemas: ['reference'] }
  config = configOf([tenant], { migrations: here('release-0.1/drizzle') })
})

function inFolder(content) {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-surface-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  writeFileSync(join(folder, 'tenants.json'), JSON.stringify(content))
  return { folder, path: join(folder, 'tenants.json') }
}

it('keeps its entry points and its command', () => {
  const { exports, bin } = readJson('../../package.json')
  expect(Object.keys(exports)).toEqual(including(pinned.ENTRY_POINTS))
  expect(bin).toHaveProperty('tenantry')
})

it('exports at run time exactly the names that are listed', () => {
  expect(Object.keys(main).sort()).toEqual(pinned.EXPORTS['fastify-tenantry'].toSorted())
  expect(Object.keys(testing).sort()).toEqual(pinned.EXPORTS['fastify-tenantry/testing'].toSorted())
})

it('still compiles the programs that use every type of a release', { timeout: 120_000 }, () => {
  const { stdout, status } = spawnSync(here('../../node_modules/.bin/tsc'), ['-p', here('.')], { encoding: 'utf8' })
  expect([stdout, status]).toEqual(['', 0])
})

it('keeps each error code with its status', () => {
  const errors = Object.values(main.errorCodes).map((ErrorClass) => new ErrorClass('text'))
  expect(Object.fromEntries(errors.map(({ code, statusCode }) => [code, statusCode]))).toMatchObject(
    pinned.ERROR_STATUSES,
  )
  expect(Object.keys(main.errorCodes)).toEqual(including(Object.keys(pinned.ERROR_STATUSES)))
})

it('keeps its methods, decorators and built-in services', async () => {
  const app = await makeApp()
  app.get('/', ({ tenant, diScope: { cradle } }) => {
    const owners = { tenancy: app.tenancy, tenants: app.tenancy.tenants, unitOfWork: cradle.unitOfWork }
    const methods = Object.entries(pinned.METHODS).flatMap(([owner, names]) =>
      names.filter((name) => typeof owners[owner][name] !== 'function'),
    )
    return { id: tenant.id, missing: [...methods, ...pinned.BUILT_INS.filter((name) => !cradle[name])] }
  })
  expect((await app.inject({ url: '/', headers: as('acme') })).json()).toEqual({ id: 'acme', missing: [] })
  expect(app.diContainer.cradle.tenancy).toBe(app.tenancy)
})

// Each of these calls refuses an option or a value that it does not know.
describe('accepts every option', () => {
  async function accepts(options, call) {
    for (const option of eachOption(options)) await call(option)
    await expect(async () => call({ unheardOf: 1 })).rejects.toMatchObject({ code: 'CONFIG_INVALID' })
  }

  function tenancyOptions() {
    const { path } = inFolder(configOf())
    return {
      ...pinned.OPTIONS.createTenancy,
      config: [path, pathToFileURL(path), configOf()],
      container: [createContainer({ strict: true }).register({ own: asValue(1) })],
      logger: [bareApp().log],
    }
  }

  it('of createTenancy', async () => {
    await accepts(tenancyOptions(), (option) => makeTenancy(option).run('acme', ({ cradle }) => void cradle.db))
    const acme = { id: 'acme', connectionString: url }
    const store = {
      byId: () => acme,
      byHost: () => null,
      list: () => [acme],
      create() {},
      update() {},
      remove() {},
      watch() {},
    }
    expect(await makeTenancy({ config: undefined, store }).tenants.list()).toMatchObject([{ id: 'acme' }])
  })

  it('of the plugin', async () => {
    await accepts({ ...tenancyOptions(), ...pinned.OPTIONS.plugin }, async (option) => (await makeApp(option)).ready())
    const tenancy = makeTenancy()
    expect((await makeApp({ config: undefined, tenancy })).tenancy).toBe(tenancy)
  })

  it('of a unit of work', () =>
    makeTenancy({ config }).run('acme', ({ cradle }) =>
      accepts(pinned.OPTIONS.unitOfWork, (option) => cradle.unitOfWork.run(() => {}, option)),
    ))

  it('of migrate, verify, run and forEach', async () => {
    const tenancy = makeTenancy({ config })
    await accepts(pinned.OPTIONS.migrate, async (option) =>
      expect(await tenancy.migrate(option)).toMatchObject({ ok: true }),
    )
    await accepts(pinned.OPTIONS.verify, (option) => tenancy.verify(option))
    for (const option of eachOption(pinned.OPTIONS.forEach)) {
      expect(await tenancy.forEach(one, option)).toMatchObject([
        { status: 'fulfilled', value: 1, tenant: { id: 'acme' } },
      ])
    }
    for (const option of eachOption(pinned.OPTIONS.run)) expect(await tenancy.run('acme', one, option)).toBe(1)
    expect(await tenancy.forEach(one, { signal: AbortSignal.abort() })).toMatchObject([{ status: 'rejected' }])
  })

  it('of create and remove', async () => {
    const { tenants } = makeTenancy({ config })
    const create = (option) => tenants.create({ ...config.tenants[0], id: uniqueName() }, option)
    await accepts(pinned.OPTIONS.create, create)
    await accepts(pinned.OPTIONS.remove, async (option) => tenants.remove((await create()).id, option))
  })

  it('of export, import, restore, clone and move', async () => {
    const { tenants } = makeTenancy({ config })
    const { folder } = inFolder({})
    const another = () => ({ ...config.tenants[0], id: uniqueName() })
    const { id } = await tenants.create(another())
    const { transfer, move } = pinned.OPTIONS
    await tenants.export(id, join(folder, id))
    await accepts(transfer, (option) => tenants.export(id, join(folder, uniqueName()), option))
    await accepts({ ...transfer, ...pinned.OPTIONS.import }, (option) =>
      tenants.import(another(), join(folder, id), option),
    )
    await accepts({ ...transfer, ...pinned.OPTIONS.restore }, (option) => tenants.restore(id, join(folder, id), option))
    await accepts(transfer, (option) => tenants.clone(id, another(), option))
    await accepts({ ...transfer, ...move }, (option) =>
      tenants.move(id, { schemaName: uniqueName() }, { dryRun: true, ...option }),
    )
  })
})

it("acts on each value of a route's config", async () => {
  const app = await makeApp({ config })
  const routes = eachOption(pinned.OPTIONS.route)
  const transaction = sql`select now()::text as began, current_setting('transaction_read_only') as read_only`
  for (const [index, route] of routes.entries()) {
    app.get(`/${index}`, { config: route }, async ({ tenant, diScope }) => {
      if (!('unitOfWork' in route)) return tenant?.id ?? 'nobody'
      const [[first], [second]] = [
        await diScope.cradle.db.execute(transaction),
        await diScope.cradle.db.execute(transaction),
      ]
      return `${first.began === second.began ? 'unit' : 'no unit'}, read-only ${first.read_only}`
    })
  }
  const answers = []
  for (const index of routes.keys()) {
    const [named, unnamed] = [
      await app.inject({ url: `/${index}`, headers: as('acme') }),
      await app.inject(`/${index}`),
    ]
    answers.push([routes[index], named.body, unnamed.statusCode])
  }
  expect(answers).toEqual(
    including([
      [{ tenant: true }, 'acme', 400],
      [{ tenant: false }, 'nobody', 200],
      [{ tenant: 'optional' }, 'acme', 200],
      [{ unitOfWork: true }, 'unit, read-only off', 400],
      [{ unitOfWork: false }, 'no unit, read-only off', 400],
      [{ unitOfWork: { readOnly: true } }, 'unit, read-only on', 400],
    ]),
  )
})

it("accepts every key of the tenants file, and so does the editors' schema", async () => {
  const schema = z.fromJSONSchema(readJson('../../tenants.schema.json'))
  for (const file of [...pinned.TENANTS_FILES, { catalog: { connectionString: (await createDatabase()).url } }]) {
    expect(schema.safeParse(file).error).toBeUndefined()
    expect(await makeTenancy({ config: inFolder(file).path }).tenants.list()).toHaveLength(file.tenants?.length ?? 0)
  }
})

it('publishes on each channel, with each key', async () => {
  const keys = {}
  for (const name of Object.keys(pinned.CHANNELS)) {
    const listener = (event) => Object.assign(keys, { [name]: Object.keys(event) })
    subscribe(name, listener)
    onTestFinished(() => void unsubscribe(name, listener))
  }
  const tenancy = makeTenancy({ config, services: { one: asFunction(one).scoped() } })
  await tenancy.run('acme', ({ cradle }) =>
    cradle.unitOfWork.run(() => cradle.db.execute(sql`select ${cradle.one}::int`)),
  )
  await tenancy.evict('acme')
  expect(keys).toEqual(
    Object.fromEntries(Object.entries(pinned.CHANNELS).map(([name, each]) => [name, including(each)])),
  )
})

describe('the tenantry command', () => {
  it.each(Object.entries(pinned.COMMANDS))('keeps %s and its flags', async (name, flags) => {
    const { code, stdout } = await command(inFolder({}), [name, '--help'])
    expect([code, stdout]).toEqual([0, expect.stringContaining(`Usage: tenantry ${name} `)])
    const offered = Array.from(stdout.matchAll(/^ {2}((?:-\w, )?--[\w-]+(?: <)?)/gm), ([, flag]) => flag)
    expect(offered).toEqual(including([...flags, ...pinned.GLOBAL_FLAGS]))
  })

  it('keeps its exit codes and its JSON', async () => {
    const good = inFolder(config)
    const missing = inFolder({ ...config, tenants: [{ id: 'acme', connectionString: `${url}_missing` }] })
    const failure = (code, name) => ({ code, ok: false, error: { code: name, message: expect.any(String) } })
    const text = expect.any(String)
    const listed = {
      id: 'acme',
      name: 'acme',
      hosts: [],
      status: 'active',
      isolation: 'schema',
      database: text,
      schema: text,
    }
    const finding = { severity: 'error', check: 'connection', tenants: ['acme'], problem: text, fix: text }

    expect(await json(good, ['list'])).toMatchObject({ code: 0, ok: true, tenants: [listed], invalid: [] })
    expect(await json(missing, ['doctor'])).toMatchObject({
      code: 1,
      ok: false,
      tenants: 1,
      findings: [finding],
    })
    expect(await json(good, ['list', '--unheard-of'])).toMatchObject(failure(2, 'USAGE'))
    expect(await json(inFolder({ tenants: 1 }), ['list'])).toMatchObject(failure(3, 'CONFIG_INVALID'))
    expect(await json(good, ['suspend', 'nobody'])).toMatchObject(failure(4, 'TENANT_NOT_FOUND'))
  })
})
