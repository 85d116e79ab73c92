import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import postgres from 'postgres'
import { startChild } from '../../support/child.js'
import { writeMigration } from '../../support/migrations.js'
import { summaries } from '../race.js'
import { findTools, PROGRAMS, startToolsServer, timeDump } from './dump-tools.js'
import { rowsFor, TABLES } from './tenant-data.js'

const BURST_ROWS = 1_000_000
const NEIGHBOUR = 'neighbour'

/** In this order, each tenant moves on from where its last move left it. Under `row` it has a busy neighbour. */
const CASES = [
  { megabytes: 10, isolation: 'database', rounds: 3 },
  { megabytes: 100, isolation: 'database', rounds: 1 },
  { megabytes: 10, isolation: 'row', rounds: 1 },
  { megabytes: 10, isolation: 'database', rounds: 1, from: 'row' },
  { megabytes: 10, isolation: 'database', rounds: 1, hasBurst: true },
]
const GIGABYTE = { megabytes: 1000, isolation: 'database', rounds: 1 }

/**
 * Moves tenants on a catalog, in turns with `pg_dump | psql` of the same rows, while two processes send each tenant 80
 * transactions a second. Gives nothing if those programs are missing.
 */
export async function measureTransfer(_data, { gigabyte = false } = {}) {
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

  const servers = [1, 2].map(() => startChild(new URL('serving.js', import.meta.url)))
  /** By tenant, how many rows it should have. */
  const counts = new Map()

  async function createTenant(id, megabytes, isolation = 'database') {
    const { fill, count } = rowsFor(id, megabytes)
    const database = isolation === 'row' ? 'shared' : id
    await tenancy.tenants.create({ id, isolation, connectionString: asOwner(database) })
    await run(database, fill)
    homes.set(id, database)
    counts.set(id, count)
  }

  /** Runs `fn` under steady traffic, and gives its result and each tenant's longest wait. */
  async function serving(ids, fn) {
    await Promise.all(
      servers.map((each, index) => each.ask('start', { config, ids, first: (index + 1) * 100_000_000 })),
    )
    const result = await fn()
    const figures = await Promise.all(servers.map((each) => each.ask('stop')))
    for (const id of ids) counts.set(id, counts.get(id) + figures[0][id].writes + figures[1][id].writes)
    return [result, ...ids.map((id) => Math.max(...figures.map((each) => each[id].longestMs)))]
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

  async function move(id, isolation, hasBurst) {
    const database = isolation === 'row' ? 'shared' : `place_${++databases}`
    const mover = startChild(new URL('mover.js', import.meta.url))
    const burst =
      hasBurst &&
      `insert into customers (id, name, email) select -n, 'Burst', '' from generate_series(1, ${BURST_ROWS}) n`
    const place = { isolation, connectionString: asOwner(database) }
    const { warnings, ...figures } = await mover.ask('move', { config, id, place, burst }).finally(mover.stop)
    if (warnings.length > 0) throw new Error(warnings.join('\n'))
    homes.set(id, database)
    if (hasBurst) counts.set(id, counts.get(id) + BURST_ROWS)
    return figures
  }

  async function checkRows(id) {
    const rowsIn = (table) => `(select count(*) from ${table} where tenant_id = '${id}')`
    const [{ count }] = await run(homes.get(id), `select (${rowsIn('customers')} + ${rowsIn('orders')})::int as count`)
    if (count !== counts.get(id)) throw new Error(`After its move ${id} has ${count} rows, and not ${counts.get(id)}.`)
  }

  try {
    await run('postgres', "create role owner login createdb password 'bench'")
    await run('postgres', 'create database catalog owner owner')
    const [{ version }] = await run(
      'postgres',
      "select split_part(current_setting('server_version'), ' ', 1) as version",
    )
    const cases = []
    await createTenant(NEIGHBOUR, 1, 'row')
    for (const { rounds, ...each } of gigabyte ? [...CASES, GIGABYTE] : CASES) {
      const { megabytes, isolation, from, hasBurst } = each
      const id = `tenant${megabytes}`
      if (!homes.has(id)) await createTenant(id, megabytes)
      const ids = [isolation, from].includes('row') ? [id, NEIGHBOUR] : [id]
      const samples = []
      while (samples.length < rounds) {
        const [dumpMs] = await serving(ids, () => dump(id, isolation))
        const [moved, waitedMs, neighbourMs] = await serving(ids, () => move(id, isolation, hasBurst))
        await checkRows(id)
        samples.push({ ...moved, waitedMs, ...(neighbourMs && { neighbourMs }), dumpMs, ratio: moved.copyMs / dumpMs })
      }
      cases.push({ ...each, ...summaries(samples) })
    }
    return { version, cases }
  } finally {
    await Promise.all([tenancy.close(), ...servers.map((each) => each.stop())])
    await server.destroy()
    rmSync(folder, { recursive: true })
  }
}

const nameOf = ({ megabytes, isolation, from, hasBurst }) =>
  `${megabytes < 1000 ? `${megabytes} MB` : '1 GB'}${from ? ` from \`${from}\`` : ''} to \`${isolation}\`${hasBurst ? ', and a million new rows' : ''}`

export function transferTable({ version, cases }) {
  const whole = (figure) => (figure ? Math.round(figure.median).toLocaleString('en') : '')
  const head = [
    `On Postgres ${version}`,
    'Copy, ms',
    'Times `pg_dump` into `psql`',
    'Pause, ms',
    'Longest wait, ms',
    "A neighbour's longest wait, ms",
    "Mover's peak memory, MB",
  ]
  const rows = cases.map((each) => [
    nameOf(each),
    whole(each.copyMs),
    each.hasBurst ? '' : each.ratio.median.toFixed(2),
    whole(each.heldMs),
    whole(each.waitedMs),
    whole(each.neighbourMs),
    whole({ median: each.peakBytes.median / 2 ** 20 }),
  ])
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n')
}

export function transferVerdicts({ cases }) {
  const atMost = (what, value, most) =>
    `${value <= most ? 'met   ' : 'MISSED'}  ${what}: ${value.toFixed(2)}, at most ${most}`
  const least = cases[0].peakBytes.median
  return cases.flatMap((each, index) => {
    const move = `Move of ${nameOf(each).replaceAll('`', '')}`
    return [
      // The burst is the benchmark's own doing, and slows every request whether or not the tenant moves.
      !each.hasBurst && atMost(`${move}, longest wait in ms`, each.waitedMs.median, 250),
      !each.hasBurst && atMost(`${move}, copy, times pg_dump | psql`, each.ratio.median, 2),
      // A neighbour queues behind a brief lock at most.
      each.neighbourMs && atMost(`${move}, a neighbour's longest wait in ms`, each.neighbourMs.median, 250),
      index > 0 && atMost(`${move}, peak memory, times that of 10 MB`, each.peakBytes.median / least, 1.3),
    ].filter(Boolean)
  })
}
