import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it, onTestFinished } from 'vitest'
import { add, movable, openLease } from '../../moves/moving.js'
import { asSuperuser } from '../../operations/deployment.js'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { sharedServer } from '../../support/postgres.js'
import { startServer } from '../../support/server.js'
import { execute, gate, ISOLATIONS, open, provision } from '../fixtures.js'
import { asUser, expectOwnLimit, expectOwnSettings, LIMIT, userOf } from './settings.js'

describe.skipIf(lacksPgBouncer('settings through a pooler'))('through PgBouncer', () => {
  it.each(ISOLATIONS)('keeps pgSettings and limits apart under %s isolation', async (isolation) => {
    const pooler = await startPgBouncer(sharedServer().url, { poolSize: 1 })
    onTestFinished(pooler.stop)
    const [acme, globex] = (await provision(isolation)).tenants.map((tenant) => ({
      ...tenant,
      connectionString: pooler.through(tenant.connectionString),
    }))
    await expectOwnSettings((await open({ tenants: [acme, globex] })).tenancy)
    await expectOwnLimit(await open({ tenants: [{ ...acme, ...LIMIT }, globex] }))
    const left = "select current_setting('statement_timeout') as timeout, current_setting('app.user_id', true) as user"
    expect((await execute(acme.connectionString, left))[0]).toEqual({
      timeout: '0',
      user: expect.toBeOneOf(['', null]),
    })
  })
})

it('takes pgSettings along to the new place of a tenant', async () => {
  const { serve, move } = await movable('catalog')
  const { tenancy } = await serve()
  let isMoved = false
  const client = (user) =>
    asUser(tenancy, user, async ({ db, unitOfWork }) => {
      for (let after = 0; after < 2; after += Number(isMoved)) {
        expect(await userOf(db)).toBe(user)
        const write = () =>
          userOf(db)
            .then(() => add(db, 'b'))
            .then(() => userOf(db))
        expect(await unitOfWork.run(write, { retries: 5 })).toBe(user)
      }
    })
  const moving = move().finally(() => {
    isMoved = true
  })
  await Promise.all([moving, ...['ann', 'bob', null].map(client)])
})

it('makes a move wait for the holder of a lock, which would not carry over', async () => {
  const { serve, move, name } = await movable('catalog')
  const { cradle } = await openLease(await serve())
  const [locked, ending] = [gate(), gate()]
  const holder = cradle.unitOfWork.run(() =>
    cradle.unitOfWork
      .lock('nightly')
      .then(locked.open)
      .then(() => ending.opened),
  )
  await locked.opened
  const moving = move(undefined, { holdMs: 60_000 })
  const waits = "select from pg_stat_activity where datname = current_database() and wait_event = 'advisory'"
  await expect.poll(async () => (await asSuperuser(name('schemas'), waits)).length).toBe(1)
  ending.open()
  await Promise.all([holder, moving])
})

it('names the tenant in the slow-query log, and no tenant or user in pg_stat_statements', async () => {
  const settings = [
    'shared_preload_libraries=pg_stat_statements',
    'log_min_duration_statement=20',
    'logging_collector=on',
    'log_filename=slow.log',
  ]
  const server = await startServer({ flags: settings.flatMap((setting) => ['-c', setting]) })
  onTestFinished(server.destroy)
  const url = `${server.url}/postgres`
  await execute(url, 'create extension pg_stat_statements; create schema tenant_acme; create schema tenant_globex')
  const ids = ['acme', 'globex']
  const { tenancy } = await open({ tenants: ids.map((id) => ({ id, isolation: 'schema', connectionString: url })) })
  const sleep = ({ db }) => db.transaction((tx) => tx.execute('select pg_sleep(0.03)'))
  for (const id of ids) await asUser(tenancy, 'ann-secret', sleep, id)

  const log = () => readFileSync(join(server.dataDir, 'log/slow.log'), 'utf8')
  for (const id of ids) await expect.poll(log).toContain(`/* tenant=${id} */; select pg_sleep(0.03)`)
  const kept = await execute(
    url,
    "select query, calls::int from pg_stat_statements where query ~ 'pg_sleep|tenant=|ann-secret'",
  )
  expect([...kept]).toEqual([{ query: 'select pg_sleep($1)', calls: 2 }])
  await tenancy.close()
})
