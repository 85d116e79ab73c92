import { execFileSync, spawnSync } from 'node:child_process'
import { appendFileSync, chownSync, statSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { pgTable, text } from 'drizzle-orm/pg-core'
import postgres from 'postgres'
import { beforeAll, expect, it, onTestFinished } from 'vitest'
import { startServer } from '../support/postgres.js'
import { endless, execute, failureOf, open, provision, until } from './fixtures.js'
import * as schema from './schema.js'

let place
beforeAll(async () => {
  place = await provision('row')
})

it.each([
  [{ postgres: { max: 100 } }, 'pool.maxConnections'],
  [{ postgres: { database: 'other' } }, 'connection string'],
  [{ postgres: { prepare: false } }, 'pool.prepare'],
  [{ postgres: { sll: true } }, '"sll"'],
  [{ postgres: { connection: { database: 'other' } } }, '"database" in "connection"'],
  [{ postgres: { connection: { options: '-c role=postgres' } } }, '"role" in "connection"'],
  [{ drizzle: { cache: {} } }, "another's rows"],
  [{ drizzle: { schema: {} } }, 'not "schema"'],
  [{ drizzle: { casing: 'kebab' } }, 'snake_case'],
])('refuses %o at start', async (options, expected) => {
  const error = await failureOf(open({ tenants: place.tenants, ...options }))
  expect(error).toMatchObject({ code: 'CONFIG_INVALID', message: expect.stringContaining(expected) })
})

it.each([
  [() => ({ host: 'localhost' }), '"host"'],
  [async () => ({ ssl: 'require' }), 'not a promise'],
])('refuses what a postgres function returns before it connects', async (options, expected) => {
  const { texts } = await open({ tenants: place.tenants, postgres: options })
  expect(await failureOf(texts())).toMatchObject({ code: 'CONFIG_INVALID', message: expect.stringContaining(expected) })
})

it("applies drizzle's casing and logger", async () => {
  const logged = []
  const drizzle = { casing: 'snake_case', logger: { logQuery: (query) => logged.push(query) } }
  const { db } = await open({ tenants: place.tenants, drizzle })
  await db.select().from(pgTable('notes', { tenantId: text() }))
  expect(logged).toEqual(['select "tenant_id" from "notes"'])
})

it('checks the isolation whatever the driver is told to do to results', async () => {
  const transform = { ...postgres.camel, row: { from: (row) => ({ row }) } }
  const types = { flag: { to: 16, from: [16, 114], parse: () => false, serialize: String } }
  const { logs, db } = await open({
    tenants: [{ ...place.tenants[0], connectionString: place.url }],
    postgres: { transform, types },
  })
  await failureOf(db.execute('select 1'))
  expect(logs[0].message).toContain('is a superuser')
})

it("gives a tenant's further databases its isolation", async () => {
  const tenants = place.tenants.map((tenant) => ({ ...tenant, databases: { replica: tenant.connectionString } }))
  tenants[0].databases.unsafe = place.url
  const { of, databases, texts } = await open({ schema, tenants })
  for (const { id } of tenants) await (await of(id)).add(id)
  expect(await texts(databases.replica)).toEqual(['acme'])
  expect((await failureOf(texts(databases.unsafe))).cause.message).toContain('is a superuser')
})

const hasOpenssl = spawnSync('openssl', ['version']).status === 0
if (!hasOpenssl) process.stderr.write('openssl is not installed, so this is not tested: TLS\n')

it.runIf(hasOpenssl)('connects by TLS to a server with its own CA, and to none without it', async () => {
  const server = await startServer()
  onTestFinished(() => server.destroy())
  const { dataDir } = server
  const certify = (name, more) => {
    const key = '-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes'
    const args = `req -x509 -days 1 ${key} -keyout ${name}.key -out ${name}.crt -subj /CN=${name} ${more}`
    execFileSync('openssl', args.trim().split(' '), { cwd: dataDir, stdio: 'ignore' })
  }
  certify('ca', '')
  certify('server', '-CA ca.crt -CAkey ca.key -addext subjectAltName=IP:127.0.0.1')
  const { uid, gid } = statSync(dataDir)
  for (const file of ['server.key', 'server.crt']) chownSync(join(dataDir, file), uid, gid)
  appendFileSync(join(dataDir, 'postgresql.conf'), '\nssl = on\n')
  const url = `${server.url}/postgres`
  await execute(url, 'select pg_reload_conf()')
  await until(async () => expect((await execute(url, 'show ssl'))[0].ssl).toBe('on'))

  const tenants = [{ id: 'acme', connectionString: `${url}?sslmode=verify-full` }]
  const trusting = await open({ tenants, postgres: { ssl: { ca: await readFile(join(dataDir, 'ca.crt')) } } })
  const [{ ssl }] = await trusting.db.execute('select ssl from pg_stat_ssl where pid = pg_backend_pid()')
  expect(ssl).toBe(true)
  await failureOf(trusting.unitOfWork.run(() => trusting.db.execute(endless().text), { timeoutMs: 100 }))
  expect(await execute(url, "select from pg_stat_activity where wait_event = 'PgSleep'")).toHaveLength(0)

  const isEncrypted = async (query, postgres = {}) => {
    const { db } = await open({ tenants: [{ id: 'acme', connectionString: `${url}?${query}` }], postgres })
    return (await db.execute('select ssl from pg_stat_ssl where pid = pg_backend_pid()'))[0].ssl
  }
  const root = `sslrootcert=${join(dataDir, 'ca.crt')}`
  expect(await isEncrypted('sslnegotiation=direct')).toBe(true)
  expect(await isEncrypted('channel_binding=require')).toBe(true)
  expect(await isEncrypted(`sslmode=verify-full&${root}`, { ssl: false })).toBe(true)
  expect(await isEncrypted(`sslmode=verify-full&${root}`, { ssl: { minVersion: 'TLSv1.3' } })).toBe(true)

  const wary = await open({ tenants, postgres: { ssl: undefined } })
  expect((await failureOf(wary.pid())).cause.code).toBe('UNABLE_TO_VERIFY_LEAF_SIGNATURE')
})
