import { inspect } from 'node:util'
import { beforeAll, expect, it, onTestFinished } from 'vitest'
import { useClock, useStoppedClock } from '../../support/clock.js'
import { createDatabase, startServer } from '../../support/postgres.js'
import { createRole, execute, failureOf, gate, onConnections, open, until } from '../fixtures.js'
import { startProxy } from '../proxy.js'

const UNAVAILABLE = { code: 'TENANT_UNAVAILABLE', message: 'The database of tenant "bad" is unavailable. Try again.' }

const PATIENT = { acquireTimeoutMs: 20_000, idleTimeoutMs: 600_000 }

let good
let spare
beforeAll(async () => {
  good = { id: 'good', connectionString: (await createDatabase()).url }
  spare = await createDatabase()
})

const many = (count, fn) => Promise.all(Array.from({ length: count }, fn))

it('answers 503 while a server is down, spares other servers, and comes back at full capacity', async () => {
  const server = await startServer()
  onTestFinished(() => server.destroy())
  const tenants = [{ id: 'bad', connectionString: `${server.url}/postgres` }, good]
  const { pid, of, unitOfWork } = await open({ tenants, pool: { maxConnections: 3 } })
  await many(6, pid)
  await server.stop({ immediate: true })
  expect(await many(20, () => failureOf(pid()))).toMatchObject(Array(20).fill(UNAVAILABLE))
  await (await of('good')).pid()

  await server.start()
  await until(pid)
  const pids = new Set()
  await onConnections(3, { unitOfWork }, async () => pids.add(await pid()))
  expect(pids.size).toBe(3)
})

it('backs off after a wrong password, shows it nowhere, and spares the tenants beside it', async () => {
  const clock = useStoppedClock()
  const proxy = await startProxy()
  const bad = { id: 'bad', connectionString: spare.url.replace(/:[^:]*@/, ':wrong-secret@') }
  const tenants = [bad, good].map((tenant) => ({ ...tenant, connectionString: proxy.through(tenant.connectionString) }))
  const { pid, of, logs } = await open({ tenants, pool: { maxConnections: 1 } })
  const errors = await many(20, () => failureOf(pid()))
  for (let i = 0; i < 20; i++) errors.push(await failureOf(pid()))
  expect(errors).toMatchObject(Array(40).fill({ ...UNAVAILABLE, cause: { code: '28P01' } }))
  expect(proxy.accepted).toBe(1)
  clock.skip(100)
  await failureOf(pid())
  expect(proxy.accepted).toBe(2)
  expect(logs[0]).toMatchObject({ message: 'Could not connect to the database', database: spare.name })
  expect(inspect([errors, logs], { showHidden: true, depth: 8 })).not.toContain('wrong-secret')
  await (await of('good')).pid()
})

it.each([
  ['before the login', () => spare.name],
  ['after the login', () => 'pg_type'],
])('gives one place to a tenant whose server hangs %s, and frees it', async (_, trigger) => {
  const clock = useClock()
  const proxy = await startProxy()
  const tenants = [{ id: 'bad', connectionString: spare.url }, good]
  for (const [i, tenant] of tenants.entries())
    tenants[i] = { ...tenant, connectionString: proxy.through(tenant.connectionString) }
  const { pid, of, connections } = await open({ tenants, pool: { maxConnections: 3, ...PATIENT } })
  const other = await of('good')
  await other.pid()
  const hung = gate()
  proxy.onSend = (chunk) => (chunk.includes(trigger()) ? (hung.open() ?? 'hang') : undefined)
  const failures = many(10, () => failureOf(pid()))
  await hung.opened
  await other.pid()
  expect(connections()).toMatchObject({ open: 2, waiting: 10 })
  clock.skip(PATIENT.acquireTimeoutMs)
  expect(await failures).toMatchObject(Array(10).fill(UNAVAILABLE))
  await until(() => expect(connections().open).toBe(1))
  proxy.onSend = () => undefined
  await until(pid)
})

it('lets the tenants that are known to hang hold a quarter of the cap between them', async () => {
  const clock = useClock()
  const proxy = await startProxy()
  proxy.onSend = () => 'hang'
  const tenants = ['a', 'b', 'c', 'd'].map((id) => ({ id, connectionString: proxy.through(spare.url + id) }))
  const { of, connections } = await open({ tenants, pool: { maxConnections: 4, ...PATIENT } })
  async function askAll({ open, accepted }) {
    const failures = Promise.all(tenants.map(async ({ id }) => failureOf((await of(id)).pid())))
    await until(() => expect([connections().open, proxy.accepted]).toEqual([open, accepted]))
    clock.skip(PATIENT.acquireTimeoutMs)
    await failures
    await until(() => expect([connections().open, proxy.accepted]).toEqual([0, accepted]))
  }
  await askAll({ open: 4, accepted: 4 })
  // The first back-off lasts 100 ms at most.
  clock.skip(100)
  await askAll({ open: 1, accepted: 5 })
})

it("makes do with the connections that the server's own limit allows", async () => {
  const { url } = await createRole(spare.url, 'connection limit 1')
  const { pid, unitOfWork, logs } = await open({ tenants: [{ id: 'bad', connectionString: url }], pool: PATIENT })
  const [begun, refused] = [gate(), gate()]
  const holder = unitOfWork.run(() =>
    pid()
      .then(begun.open)
      .then(() => refused.opened),
  )
  const only = await begun.opened
  const work = many(3, pid)
  await until(() => expect(logs[0].err.code).toBe('53300'))
  refused.open()
  await holder
  expect(await work).toEqual([only, only, only])
})

it('closes an idle connection to make room on a server that is full', async () => {
  const { url, role } = await createRole(spare.url, 'connection limit 1')
  const elsewhere = url.replace(spare.name, 'postgres')
  const { pid, of } = await open({
    tenants: [
      { id: 'a', connectionString: url },
      { id: 'b', connectionString: elsewhere },
    ],
  })
  await pid()
  await (await of('b')).pid()
  const backends = await execute(spare.url, `select datname from pg_stat_activity where usename = '${role}'`)
  expect([...backends]).toEqual([{ datname: 'postgres' }])
})
