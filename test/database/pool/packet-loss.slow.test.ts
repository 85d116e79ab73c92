import { beforeAll, expect, it, onTestFinished, vi } from 'vitest'
import { base, open as openDirectory, provisioned } from '../../stores/fixtures.js'
import { useClock } from '../../support/clock.js'
import { createDatabase } from '../../support/postgres.js'
import { useTimings } from '../../support/timings.js'
import { execute, failureOf, onConnections, open, provision, until } from '../fixtures.js'
import { startProxy } from '../proxy.js'

let url
beforeAll(async () => {
  url = (await createDatabase()).url
})

/** With the driver's own limit on a cancel request out of reach, only the package can end a wait within the test. */
async function lossy() {
  const proxy = await startProxy()
  const tenants = [{ id: 'acme', connectionString: proxy.through(url) }]
  const opened = await open({ tenants, pool: { idleTimeoutMs: 600_000 }, postgres: { cancel_timeout: 3600 } })
  const dropPackets = () => {
    proxy.silence()
    proxy.onSend = () => 'hang'
  }
  return { ...opened, proxy, dropPackets }
}

const ROLLED_BACK = 'UNIT_OF_WORK_ROLLED_BACK'
const TIMEOUT_MS = 20_000

it.each([
  ['a statement', (db) => db.execute('select 1'), { code: ROLLED_BACK }],
  ['the commit', () => {}, { code: 'TENANT_UNAVAILABLE', message: expect.stringContaining('may or may not') }],
  ['the rollback', () => Promise.reject(new Error('Mine.')), { message: 'Mine.' }],
])('ends a unit soon after its timeoutMs when %s gets no answer', async (_, next, expected) => {
  useTimings({ rollbackGraceMs: 50 })
  const clock = useClock()
  const { db, unitOfWork, pid, proxy, dropPackets, connections } = await lossy()
  await onConnections(3, { unitOfWork }, pid)
  const work = async () => {
    await pid()
    dropPackets()
    setImmediate(() => clock.skip(TIMEOUT_MS))
    await next(db)
  }
  expect(await failureOf(unitOfWork.run(work, { timeoutMs: TIMEOUT_MS }))).toMatchObject(expected)
  // The idle connections are as dead as that one, and the next statement must not be given one.
  expect(connections().idle).toBe(0)
  proxy.onSend = () => undefined
  await pid()
})

it('ends a nested unit, and the unit around it, soon after the timeoutMs of the nested one', async () => {
  const clock = useClock()
  const { unitOfWork, pid, dropPackets } = await lossy()
  const inner = async () => {
    await pid()
    dropPackets()
    setImmediate(() => clock.skip(TIMEOUT_MS))
    await pid()
  }
  const outer = () => unitOfWork.run(inner, { propagation: 'nested', timeoutMs: TIMEOUT_MS })
  expect(await failureOf(unitOfWork.run(outer, { timeoutMs: 3_600_000 }))).toMatchObject({ code: ROLLED_BACK })
})

it('fails a statement that gets no answer when the tenancy closes', async () => {
  const { tenancy, pid, dropPackets, connections } = await lossy()
  await pid()
  dropPackets()
  const failure = failureOf(pid())
  await until(() => expect(connections().idle).toBe(0))
  await tenancy.close()
  expect(await failure).toMatchObject({ code: 'SCOPE_CLOSED' })
})

it("fails a statement that waits behind the pool's unanswered question when its tenant is removed", async () => {
  const { tenancy, db, unitOfWork, proxy } = await lossy()
  // After a refused write, the pool asks the connection whether its server has turned read-only.
  await db.execute('select 1')
  proxy.onSend = (chunk) => (chunk.includes('pg_is_in_recovery') ? 'hang' : undefined)
  await failureOf(unitOfWork.run(() => db.execute('create table refused ()'), { readOnly: true }))
  const failure = failureOf(db.execute('vacuum'))
  await tenancy.tenants.remove('acme')
  expect(await failure).toMatchObject({ code: 'SCOPE_CLOSED' })
})

it("gives up on the check of a tenant's isolation when that gets no answer", async () => {
  const proxy = await startProxy()
  const [acme] = (await provision('row')).tenants
  const { pid } = await open({ tenants: [{ ...acme, connectionString: proxy.through(acme.connectionString) }] })
  const timers = vi.spyOn(globalThis, 'setTimeout')
  onTestFinished(() => timers.mockRestore())
  const deadline = () => timers.mock.calls.find(([, ms]) => ms === 10_000)?.[0]
  proxy.onSend = () => (deadline() ? 'hang' : undefined)
  const failure = failureOf(pid())
  await until(() => deadline()())
  expect(await failure).toMatchObject({ code: 'TENANT_UNAVAILABLE' })
  proxy.onSend = () => undefined
  await until(pid)
})

it("replaces the catalog's connection when it falls silent, and fails no write for that", async () => {
  const proxy = await startProxy()
  const config = { ...base, catalog: { connectionString: proxy.through(url) } }
  const { directory, logged } = await openDirectory({ config })
  await directory.create({ id: 'a' }, provisioned)
  proxy.silence()
  await execute(url, `update tenantry.tenants set tenant = '{"status":"suspended"}'`)
  await until(() => expect(directory.byId('a').status).toBe('suspended'))
  proxy.silence()
  expect(await directory.update('a', { name: 'A' })).toMatchObject({ name: 'A' })
  expect(logged.error).toEqual([])
})
