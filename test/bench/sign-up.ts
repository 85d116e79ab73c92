import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import postgres from 'postgres'
import { writeMigration } from '../support/migrations.js'
import { startServer } from '../support/server.js'
import { summaries } from './race.js'
import { TABLES } from './transfer/tenant-data.js'

const ISOLATIONS = ['database', 'schema', 'row']

/** The time of `work`, and the sockets that this process opens meanwhile. They all go to Postgres. */
async function costOf(work) {
  let connections = 0
  const count = () => connections++
  subscribe('net.client.socket', count)
  const started = performance.now()
  await work().finally(() => unsubscribe('net.client.socket', count))
  return { ms: performance.now() - started, connections }
}

/** Creates and clones tenants on a catalog, in a process that is already running and has done both before. */
export async function measureSignUp(_data, { rounds }) {
  // Only now, since the benchmark builds the package first.
  const { createTenancy } = await import('fastify-tenantry')
  const server = await startServer()
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-bench-'))
  const asOwner = (database) => `postgres://owner:bench@127.0.0.1:${server.port}/${database}`
  const config = { migrations: writeMigration(folder, TABLES), catalog: { connectionString: asOwner('catalog') } }
  const tenancy = createTenancy({ config })

  async function createAndClone(isolation, round) {
    const input = (id) => ({
      id,
      isolation,
      connectionString: asOwner(isolation === 'database' ? id : `by_${isolation}`),
    })
    const id = `${isolation}_${round}`
    const create = await costOf(() => tenancy.tenants.create(input(id)))
    await tenancy.run(
      id,
      ({ cradle }) => cradle.db.$client`insert into customers (tenant_id, id, name, email) values (${id}, 1, 'a', 'b')`,
    )
    const clone = await costOf(async () => {
      const { rows } = await tenancy.tenants.clone(id, input(`${id}_copy`))
      if (rows !== 1) throw new Error(`The clone copied ${rows} rows, and not 1.`)
    })
    if (create.connections + clone.connections === 0 && isolation === 'database') {
      throw new Error('No connection to the new databases was counted.')
    }
    return { create, clone }
  }

  try {
    const sql = postgres(`${server.url}/postgres`, { max: 1 })
    await sql`create role owner login createdb password 'bench'`
    await sql`create database catalog owner owner`.finally(() => sql.end())
    const results = []
    for (const isolation of ISOLATIONS) {
      // The first round loads the operations, and makes the database that the tenants share.
      await createAndClone(isolation, 0)
      const samples = []
      while (samples.length < rounds) samples.push(await createAndClone(isolation, samples.length + 1))
      const [create, clone] = ['create', 'clone'].map((key) => summaries(samples.map((sample) => sample[key])))
      results.push({ isolation, create, clone })
    }
    return results
  } finally {
    await tenancy.close()
    await server.destroy()
    rmSync(folder, { recursive: true })
  }
}
