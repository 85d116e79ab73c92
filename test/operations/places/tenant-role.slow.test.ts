import { chmodSync, existsSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest'
import { startLocalPostgres } from '../../../example/local-postgres/index.js'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { sharedServer, startServer } from '../../support/postgres.js'
import { asTenant } from '../deployment.js'
import { createFleet, SECRET } from './role-fleet.js'
import { itHoldsThroughTransfers, itKeepsTenantsApart } from './role-suite.js'

const SLOW = { timeout: 180_000 }
/** Postgres 16 changed what CREATEROLE allows, so both sides of that change are tested. */
const BIN_15 = process.env.POSTGRES_15_BIN ?? '/usr/lib/postgresql/15/bin'
const lacks15 = !existsSync(join(BIN_15, 'initdb'))
if (lacks15) process.stderr.write('Postgres 15 is not installed, so this is not tested: roleSecret on Postgres 15\n')

async function start15() {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-postgres-'))
  chmodSync(folder, 0o755)
  vi.stubEnv('POSTGRES_BIN', BIN_15)
  const flags = ['-c', 'fsync=off', '-c', 'max_connections=400']
  const server = await startLocalPostgres({ folder, flags, temporary: true }).finally(() => vi.unstubAllEnvs())
  return { ...server, destroy: () => server.close().finally(() => rmSync(folder, { recursive: true, force: true })) }
}

function useServer(start) {
  let server
  beforeAll(async () => {
    server = await start()
  }, SLOW.timeout)
  afterAll(() => server?.destroy())
  return () => server
}

describe('roleSecret', SLOW, () => {
  const second = useServer(startServer)
  itHoldsThroughTransfers(() => [sharedServer(), second()])

  it.skipIf(lacksPgBouncer('roleSecret behind a pooler'))('works behind PgBouncer, with new names too', async () => {
    const f = await createFleet(sharedServer())
    const pooler = await startPgBouncer(sharedServer().url)
    onTestFinished(pooler.stop)
    const tenantsAs = (role) =>
      [
        { id: 'a', ...f.place('a', 0, role) },
        { id: 'c', ...f.inSchemas, ...f.place('schemas', 0, role) },
      ].map((tenant) => ({
        ...tenant,
        connectionString: pooler.through(tenant.connectionString),
      }))
    const first = await f.open([], f.defaults())
    for (const tenant of tenantsAs('{id}')) await first.tenants.create(tenant)
    await first.close()

    const second = await f.open(tenantsAs('new_{id}'), f.defaults(SECRET.toUpperCase()))
    expect((await second.migrate()).targets.map(({ status, error }) => error ?? status)).toEqual([
      'migrated',
      'migrated',
    ])
    for (const id of ['a', 'c']) {
      const inserted = await asTenant(second, id, 'insert into notes (text) values (current_user) returning text')
      expect(inserted).toEqual([{ text: f.name(`new_${id}`) }])
    }
    await second.tenants.remove('c', { drop: true })
    expect([await f.hasRole('c'), await f.hasRole('new_c')]).toEqual([false, false])
  })
})

describe.skipIf(lacks15)('roleSecret on Postgres 15', SLOW, () => {
  const old = useServer(start15)
  itKeepsTenantsApart(old)
  itHoldsThroughTransfers(() => [old(), sharedServer()])
})
