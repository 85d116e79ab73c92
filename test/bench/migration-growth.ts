import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import postgres from 'postgres'
import { writeMigration } from '../support/migrations.js'
import { startServer } from '../support/server.js'

/** Small, so that what the package asks of the catalog is most of the cost. The insert makes it look for triggers. */
const FILE = `create type public.mood as enum ('glad'); create table notes (id serial, mood public.mood);
  insert into notes (mood) values ('glad')`

/** Migrates a database of 200 new `schema` tenants and one of 2,000, and counts the pages that Postgres reads for each. */
export async function measureMigrationGrowth(_data?, { sizes = [200, 2000] } = {}) {
  // Only now, since the benchmark builds the package first.
  const { createTenancy } = await import('fastify-tenantry')
  const server = await startServer()
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-bench-'))
  const sql = postgres(`${server.url}/postgres`, { max: 1 })

  async function pagesRead(database) {
    // A backend reports its counts as it ends.
    while ((await sql`select pg_sleep(0.05) from pg_stat_activity where datname = ${database}`).length > 0);
    const [{ pages }] =
      await sql`select blks_hit + blks_read as pages from pg_stat_database where datname = ${database}`
    return Number(pages)
  }

  async function migrate(schemas) {
    const database = `schemas_${schemas}`
    await sql`create database ${sql(database)} owner owner`
    const as = (role) => `postgres://${role}:bench@127.0.0.1:${server.port}/${database}`
    const defaults = { isolation: 'schema', connectionString: as('app'), adminConnectionString: as('owner') }
    const tenants = Array.from({ length: schemas }, (_, index) => ({ id: `t${index}` }))
    const tenancy = createTenancy({ config: { migrations: writeMigration(folder, FILE), defaults, tenants } })
    await tenancy.start()
    const started = performance.now()
    const { targets } = await tenancy.migrate().finally(() => tenancy.close())
    const ms = performance.now() - started
    const failed = targets.find(({ status }) => status !== 'migrated')
    if (failed) throw new Error(`A schema was not migrated: ${failed.error}`)
    return { schemas, ms, pages: await pagesRead(database) }
  }

  try {
    await sql.unsafe("create role owner login password 'bench'; create role app login password 'bench'")
    const results = []
    for (const schemas of sizes) results.push(await migrate(schemas))
    return results
  } finally {
    await sql.end()
    await server.destroy()
    rmSync(folder, { recursive: true })
  }
}

export function migrationGrowthTable(results): string {
  const whole = (value) => Math.round(value).toLocaleString('en')
  return [
    '| Schemas | Seconds | Pages read | Pages for each schema |',
    '| --- | --- | --- | --- |',
    ...results.map(
      ({ schemas, ms, pages }) =>
        `| ${whole(schemas)} | ${(ms / 1000).toFixed(1)} | ${whole(pages)} | ${whole(pages / schemas)} |`,
    ),
  ].join('\n')
}

export function migrationGrowthVerdicts([few, many]): string[] {
  return [
    ['pages', 'pages read'],
    ['ms', 'time'],
  ].map(([key, what]) => {
    const times = many[key] / few[key]
    return `${times <= 13 ? 'met   ' : 'MISSED'}  Migrating ten times the schemas, ${what}, times: ${times.toFixed(2)}, at most 13`
  })
}
