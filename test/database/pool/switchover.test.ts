import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest'
import { base, open as openDirectory, provisioned } from '../../stores/fixtures.js'
import { useStoppedClock } from '../../support/clock.js'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { createDatabase, startServer, uniqueName } from '../../support/postgres.js'
import { useRealTimings, useTimings } from '../../support/timings.js'
import { execute, failureOf, onConnections, open, until } from '../fixtures.js'
import { startProxy } from '../proxy.js'

let old
beforeAll(async () => {
  old = await startServer()
})
afterAll(() => old.destroy())

const onOld = (text) => execute(`${old.url}/postgres`, text)
const NOTES = 'create table notes (text text)'
const WRITE = "insert into notes values ('a')"

async function setReadOnly(value) {
  await onOld(`alter system set default_transaction_read_only = ${value}`)
  await onOld('select pg_reload_conf()')
  await until(async () => expect(await onOld('show transaction_read_only')).toEqual([{ transaction_read_only: value }]))
}

async function restart(change) {
  await old.stop()
  change(join(old.dataDir, 'standby.signal'))
  await old.start()
}

const demotions = {
  default_transaction_read_only() {
    onTestFinished(() => setReadOnly('off'))
    return setReadOnly('on')
  },
  'hot standby'() {
    onTestFinished(() => restart(rmSync))
    return restart((path) => writeFileSync(path, ''))
  },
}

/** One database on two servers, and a URL whose name leads to the old one until `repoint`. */
async function pair() {
  const { name, url: next } = await createDatabase()
  const role = uniqueName('role')
  const former = `${old.url}/${name}`
  await onOld(`create database ${name}`)
  for (const url of [former, next]) await execute(url, `create role ${role} login superuser password 'pw'; ${NOTES}`)
  const proxy = await startProxy()
  const { backendPort } = proxy
  proxy.backendPort = old.port
  const url = proxy.through(next).replace(/\/\/.*@/, `//${role}:pw@`)
  return { url, former, next, role, proxy, repoint: () => Object.assign(proxy, { backendPort }) }
}

const QUICK = { failoverDatabasePauseMs: 100, catalogPrimaryPauseMs: 100, readOnlyProbeMs: 100 }

const catalogAt = (connectionString) => openDirectory({ config: { ...base, catalog: { connectionString } } })

describe.each(Object.keys(demotions))('after a switchover that leaves the old primary up, by %s', (how) => {
  beforeEach(() => useTimings(QUICK))

  it("brings a tenant's writes and reads to the new primary, and sends no write twice", async () => {
    const { url, next, repoint } = await pair()
    const tenants = [{ id: 'acme', connectionString: url }]
    const [writer, reader] = [await open({ tenants }), await open({ tenants })]
    await onConnections(3, writer, () => writer.db.execute(WRITE))
    await reader.pid()
    await demotions[how]()
    const latecomer = await open({ tenants })
    for (const { db } of [writer, latecomer]) {
      await until(async () => expect(await failureOf(db.execute(WRITE))).toMatchObject({ cause: { code: '25006' } }))
    }
    await until(reader.pid)

    repoint()
    await until(() => latecomer.unitOfWork.run(() => latecomer.db.execute(WRITE)))
    await until(() => writer.db.execute(WRITE))
    await Promise.all([1, 2, 3].map(() => writer.db.execute(WRITE)))
    expect(await execute(next, 'select from notes')).toHaveLength(5)
    await until(async () => expect(await reader.db.execute('select from notes')).toHaveLength(5))
  })

  it('brings the catalog there too, also for a process that only reads it', async () => {
    const { url, former, next, role, repoint } = await pair()
    for (const each of [former, next]) {
      const { directory } = await catalogAt(each)
      await directory.create({ id: 'a' }, provisioned)
      await directory.close()
      await execute(each, `create role ${role}_r login superuser password 'pw'`)
      await execute(each, `alter role ${role}_r set default_transaction_read_only = on`)
    }
    const [writer, reader] = [await catalogAt(url), await catalogAt(url)]
    const readOnlyRole = await catalogAt(url.replace(role, `${role}_r`))
    await demotions[how]()
    const latecomer = await catalogAt(url)
    await expect(writer.directory.update('a', { name: 'A' })).rejects.toMatchObject({ code: 'TENANT_UNAVAILABLE' })

    repoint()
    await until(() => writer.directory.create({ id: 'b' }, provisioned))
    for (const { directory } of [reader, readOnlyRole, latecomer]) {
      await until(() => expect([directory.byId('a')?.id, directory.byId('b')?.id]).toEqual(['a', 'b']))
    }
  })
})

it('does not reconnect for a replica in databases, or for a readOnly unit', async () => {
  const { url, next, proxy } = await pair()
  await demotions.default_transaction_read_only()
  const tenants = [{ id: 'acme', connectionString: next, databases: { replica: url } }]
  const { db, databases, unitOfWork, pid } = await open({ tenants })
  const before = await pid()
  for (let i = 0; i < 5; i++) {
    await databases.replica.execute('select from notes')
    const errors = [
      await failureOf(databases.replica.execute(WRITE)),
      await failureOf(unitOfWork.run(() => db.execute(WRITE), { readOnly: true })),
    ]
    expect(errors.map(({ cause }) => cause.code)).toEqual(['25006', '25006'])
  }
  expect([proxy.accepted, await pid()]).toEqual([1, before])
})

it('opens a connection only every two seconds to a server that stays read-only', async () => {
  useRealTimings()
  // A slow answer would be another reason to reconnect.
  useTimings({ catalogSilenceMs: 60_000 })
  const clock = useStoppedClock()
  const { url, proxy } = await pair()
  const { db } = await open({ tenants: [{ id: 'acme', connectionString: url }] })
  const { directory } = await catalogAt(url)
  await db.execute(WRITE)
  const before = proxy.accepted
  await demotions.default_transaction_read_only()
  async function openedAfter(ms) {
    clock.skip(ms)
    for (let i = 0; i < 15; i++) {
      await failureOf(db.execute(WRITE))
      await failureOf(directory.create({ id: 'a' }, provisioned))
    }
    return proxy.accepted - before
  }
  // One for the tenant, and one for the catalog.
  expect([await openedAfter(0), await openedAfter(1999), await openedAfter(1)]).toEqual([2, 2, 4])
})

it.skipIf(lacksPgBouncer('a switchover behind a pooler'))(
  'leaves a pooler whose server has turned read-only',
  async () => {
    useTimings({ failoverDatabasePauseMs: QUICK.failoverDatabasePauseMs })
    const { url, next, proxy, repoint } = await pair()
    const pooler = await startPgBouncer(old.url)
    onTestFinished(() => pooler.stop())
    proxy.backendPort = pooler.port
    const { db } = await open({ tenants: [{ id: 'acme', connectionString: url }] })
    await db.execute(WRITE)
    await demotions['hot standby']()
    await until(async () => expect(await failureOf(db.execute(WRITE))).toMatchObject({ cause: { code: '25006' } }))
    repoint()
    await until(() => db.execute(WRITE))
    expect(await execute(next, 'select from notes')).toHaveLength(1)
  },
)

it.skipIf(lacksPgBouncer('a switchover behind a pooler, for a reader'))(
  'stops reading the old primary behind a pooler, in a process that never writes',
  async () => {
    const clock = useStoppedClock()
    const { url, next, proxy, repoint } = await pair()
    const pooler = await startPgBouncer(old.url)
    onTestFinished(() => pooler.stop())
    proxy.backendPort = pooler.port
    const { db, pid } = await open({ tenants: [{ id: 'acme', connectionString: url }] })
    await pid()
    await demotions['hot standby']()
    repoint()
    await execute(next, WRITE)
    // A connection in use asks every five seconds whether its server has turned read-only.
    clock.skip(5001)
    await until(async () => expect(await db.execute('select from notes')).toHaveLength(1))
  },
)
