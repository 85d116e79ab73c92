import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import postgres from 'postgres'
import { writeMigration } from '../support/migrations.js'
import { startServer } from '../support/server.js'

const SIZES = [50, 500]
/** The tenant starts in a database of its own, and each move goes on from the last. */
const ISOLATIONS = ['database', 'row']
const SETTING = `nullif(current_setting('tenantry.tenant_id', true), '')`

const tableOf = (n) => `
  create table t${n} (tenant_id text not null default ${SETTING}, id serial, name text, primary key (tenant_id, id));
  alter table t${n} enable row level security; create policy own on t${n} using (tenant_id = ${SETTING});`

/** Moves a tenant of 50 tables and one of 500, with ten rows in each table. */
export async function measureManyTables() {
  // Only now, since the benchmark builds the package first.
  const { createTenancy } = await import('fastify-tenantry')
  const server = await startServer()
  const asOwner = (database) => `postgres://owner:bench@127.0.0.1:${server.port}/${database}`

  async function moveTimes(tables) {
    const numbers = Array.from({ length: tables }, (_, n) => n)
    const folder = mkdtempSync(join(tmpdir(), 'tenantry-bench-'))
    const migrations = writeMigration(folder, numbers.map(tableOf).join(''))
    const config = join(folder, 'tenants.json')
    writeFileSync(config, JSON.stringify({ migrations, tenants: [] }))
    const tenancy = createTenancy({ config })
    try {
      await tenancy.tenants.create({ id: 'acme', connectionString: asOwner(`first_${tables}`) })
      await tenancy.run('acme', async ({ cradle }) => {
        for (const n of numbers)
          await cradle.db.$client.unsafe(`insert into t${n} (name) select generate_series(1, 10)`)
      })
      const times = []
      for (const isolation of ISOLATIONS) {
        const started = performance.now()
        const place = { isolation, connectionString: asOwner(`${isolation}_${tables}`) }
        const { rows } = await tenancy.tenants.move('acme', place)
        if (rows !== tables * 10) throw new Error(`The move carried ${rows} rows, and not ${tables * 10}.`)
        times.push(performance.now() - started)
      }
      return times
    } finally {
      await tenancy.close()
      rmSync(folder, { recursive: true })
    }
  }

  try {
    const sql = postgres(`${server.url}/postgres`, { max: 1 })
    await sql`create role owner login createdb password 'bench'`.finally(() => sql.end())
    // The first move loads the operations.
    await moveTimes(1)
    const [few, many] = [await moveTimes(SIZES[0]), await moveTimes(SIZES[1])]
    return ISOLATIONS.map((isolation, at) => ({
      isolation,
      fewMs: few[at],
      manyMs: many[at],
      ratio: many[at] / few[at],
    }))
  } finally {
    await server.destroy()
  }
}

export const manyTablesTable = (results) =>
  [
    `| A move to | ${SIZES[0]} tables | ${SIZES[1]} tables | Ratio |`,
    '| --- | --- | --- | --- |',
    ...results.map(
      ({ isolation, fewMs, manyMs, ratio }) =>
        `| \`${isolation}\` | ${(fewMs / 1000).toFixed(1)} s | ${(manyMs / 1000).toFixed(1)} s | ${ratio.toFixed(1)} |`,
    ),
  ].join('\n')

export const manyTablesVerdicts = (results) =>
  results.map(
    ({ isolation, ratio }) =>
      `${ratio <= 15 ? 'met   ' : 'MISSED'}  A move of ten times the tables to ${isolation} isolation, times: ${ratio.toFixed(2)}, at most 15`,
  )
