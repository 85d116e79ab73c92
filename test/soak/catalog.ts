// The loaded application reads a tenants file. A second process serves the same tenants from a catalog.
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { remaining } from './audit.js'
import { asSuperuser, IDENTIFY, TENANTS } from './deployment.js'
import { send } from './traffic.js'

/** Longer than the catalog's poll, so that the process sees each stage of a restore, as it would over a slow link. */
const STAGE_MS = 700
const PATIENCE_MS = 15_000

/** A real pg_dump of a catalog, without its rows: what a restore runs before them, and what after. */
const [BEFORE_ROWS, AFTER_ROWS] = readFileSync(
  new URL('../compatibility/release-0.1/databases/catalog.sql', import.meta.url),
  'utf8',
)
  .replaceAll('shop_owner', 'postgres')
  .split(/(?:^INSERT INTO .*\n)+/m)

const add = (sql, id, tenant) => sql`insert into tenantry.tenants (id, tenant) values (${id}, ${sql.json(tenant)})`

/** Starts `follower` on a new catalog, and gives its port. */
export async function serveFromCatalog({ server, follower, entry, file }) {
  await asSuperuser(server, 'postgres', (sql) => sql`create database catalog`)
  const config = { identify: IDENTIFY, catalog: { connectionString: `${server.url}/catalog` } }
  const port = await follower.ask('serve', { entry, config })
  await asSuperuser(server, 'catalog', async (sql) => {
    for (const tenant of TENANTS) {
      await add(sql, tenant.id, { isolation: tenant.isolation, connectionString: file.urlOf(tenant) })
    }
  })
  return port
}

/** Backs the catalog up, changes it, and restores it as `pg_restore --clean` does. The process must follow each step. */
export function restoreCatalog({ server, catalogPort, file, report }, victim) {
  async function expectServed(when, statuses) {
    const expected = Object.entries({
      ...Object.fromEntries(TENANTS.map(({ id }) => [id, 200])),
      late: 404,
      ...statuses,
    })
    async function judge([tenant, wanted]) {
      const { status, body } = await send(catalogPort, false, { path: '/services', tenant })
      if (status === 200 && JSON.parse(body).owners.some((owner) => owner !== tenant)) {
        report('crossing', `${tenant} got ${body} ${when}`)
      }
      return status === wanted ? [] : [`${tenant} gets ${status} and not ${wanted} ${when}`]
    }
    const look = async () => (await Promise.all(expected.map(judge))).flat()
    for (const detail of await remaining(look, PATIENCE_MS)) report('restore', detail)
  }

  return asSuperuser(server, 'catalog', async (sql) => {
    await sql`create temporary table saved_catalog as table tenantry.catalog`
    // The dump is of a catalog that has never seen a move.
    await sql`alter table pg_temp.saved_catalog drop column if exists holds`
    await sql`create temporary table saved_tenants as table tenantry.tenants`
    await sql`delete from tenantry.tenants where id = ${victim}`
    await add(sql, 'late', { connectionString: file.urlOf({ database: 'late' }) })
    await expectServed('before a restore', { [victim]: 404, late: 200 })

    const stages = [
      'drop schema tenantry cascade',
      `${BEFORE_ROWS} insert into tenantry.catalog table pg_temp.saved_catalog`,
      'insert into tenantry.tenants table pg_temp.saved_tenants',
    ]
    for (const stage of stages) await sql.unsafe(stage).then(() => sleep(STAGE_MS))
    await sql.unsafe(AFTER_ROWS)
    await expectServed('after a restore')

    await add(sql, 'late', { connectionString: file.urlOf({ database: 'late' }) })
    await expectServed('after the first change since a restore', { late: 200 })
    await sql`delete from tenantry.tenants where id = 'late'`
  })
}
