import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'
import { startChild } from '../../support/child.js'
import { writeMigration } from '../../support/migrations.js'
import { summaries } from '../race.js'
import { findTools, PROGRAMS, startToolsServer, timeDump } from './dump-tools.js'
import { rowsFor, TABLES } from './tenant-data.js'

/** In this order, each tenant moves on from where its last move left it. */
const CASES = [
  { megabytes: 10, isolation: 'database', rounds: 9 },
  { megabytes: 100, isolation: 'database', rounds: 3 },
  { megabytes: 10, isolation: 'row', rounds: 3 },
]

/** Moves tenants on a catalog, in turns with `pg_dump | psql` of the same rows. Gives nothing if those are missing. */
export async function measureTransfer() {
  const tools = findTools()
  if (!tools) return console.log(`\nMoves are not measured, because no folder has all of ${PROGRAMS.join(', ')}.`)
  const server = await startToolsServer(tools)
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-bench-'))
  const asOwner = (database) => `postgres://owner:bench@127.0.0.1:${server.port}/${database}`
  const asSuperuser = (database) => `${server.url}/${database}`
  const run = (database, text) => {
    const sql = postgres(asSuperuser(database), { max: 1, onnotice: () => {} })
    return sql.unsafe(text).finally(() => sql.end())
  }
  const config = { migrations: writeMigration(folder, TABLES), catalog: { connectionString: asOwner('catalog') } }
  // Only now, since the benchmark builds the package first.
  const tenancy = (await import('fastify-tenantry')).createTenancy({ config })
  const homes = new Map()
  let databases = 0

  async function createTenant(id, megabytes) {
    await tenancy.tenants.create({ id, connectionString: asOwner(id) })
    await run(id, rowsFor(id, megabytes).fill)
    homes.set(id, id)
  }

  /** The tables of `row` isolation are there already, with their keys, so there the dump is of the rows alone. */
  async function dump(id, isolation) {
    await run('postgres', 'create database dumped')
    if (isolation === 'row') await run('dumped', TABLES)
    const flags = ['--table=customers', '--table=orders', ...(isolation === 'row' ? ['--data-only'] : [])]
    const dumpMs = await timeDump(tools, asSuperuser(homes.get(id)), asSuperuser('dumped'), flags)
    await run('postgres', 'drop database dumped')
    return dumpMs
  }

  async function move(id, isolation) {
    const database = `place_${++databases}`
    const mover = startChild(new URL('mover.js', import.meta.url))
    const moved = mover.ask('move', { config, id, place: { isolation, connectionString: asOwner(database) } })
    const [result, waitedMs] = await Promise.all([moved.finally(mover.stop), longestWait(tenancy, id, moved)])
    homes.set(id, database)
    return { ...result, waitedMs }
  }

  try {
    await run('postgres', "create role owner login createdb password 'bench'")
    await run('postgres', 'create database catalog owner owner')
    const [{ version }] = await run(
      'postgres',
      "select split_part(current_setting('server_version'), ' ', 1) as version",
    )
    const cases = []
    for (const { megabytes, isolation, rounds } of CASES) {
      const id = `tenant${megabytes}`
      const { count } = rowsFor(id, megabytes)
      if (!homes.has(id)) await createTenant(id, megabytes)
      const samples = []
      while (samples.length < rounds) {
        const dumpMs = await dump(id, isolation)
        const moved = await move(id, isolation)
        if (moved.rows !== count) throw new Error(`The move copied ${moved.rows} rows, and not ${count}.`)
        samples.push({ ...moved, dumpMs, ratio: moved.copyMs / dumpMs })
      }
      cases.push({ megabytes, isolation, ...summaries(samples) })
    }
    return { version, cases }
  } finally {
    await tenancy.close()
    await server.destroy()
    rmSync(folder, { recursive: true })
  }
}

/** Runs one small job after another until `moved` settles, and gives the time of the slowest. */
async function longestWait(tenancy, id, moved) {
  let isMoving = true
  let longest = 0
  void Promise.allSettled([moved]).then(() => {
    isMoving = false
  })
  while (isMoving) {
    const started = performance.now()
    await tenancy.run(id, ({ cradle }) => cradle.db.$client`select 1`)
    longest = Math.max(longest, performance.now() - started)
    await sleep(20)
  }
  return longest
}
