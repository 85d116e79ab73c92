import { writeMigration } from '../../support/migrations.js'
import { asSuperuser, CAP, IDENTIFY, ROLE } from '../deployment.js'

const ISOLATIONS = ['database', 'schema', 'row']
const OWN_ID = "nullif(current_setting('tenantry.tenant_id', true), '')"

// It has no unique key, so that a write which is sent twice shows.
const ENTRIES = `
  create table entries (
    tenant_id text not null default ${OWN_ID}, op integer not null, part integer not null, owner text not null, at timestamp
  );
  create index on entries (op);
  alter table entries enable row level security;
  create policy own on entries using (tenant_id = ${OWN_ID});`

export const MOVERS = ['mover1', 'mover2']
/** They never move, and share their databases with those that do. */
const NEIGHBOURS = { neighbour1: 'schema', neighbour2: 'row' }
export const IDS = [...MOVERS, ...Object.keys(NEIGHBOURS)]

/** Makes the tenants on a catalog. Gives the config, a tenancy that moves them, and where each one is. */
export async function createMovingDeployment(server, folder, product) {
  await asSuperuser(server, 'postgres', async (sql) => {
    await sql.unsafe(`create role ${ROLE} login createdb password 'soak-password'`)
    await sql.unsafe(`create database catalog owner ${ROLE}`)
  })
  const urlOf = (database) => `postgres://${ROLE}:soak-password@127.0.0.1:${server.port}/${database}`
  const databaseOf = (id, isolation) => (isolation === 'database' ? id : `by_${isolation}`)
  const placeOf = (id, isolation) => ({ isolation, connectionString: urlOf(databaseOf(id, isolation)) })
  const config = {
    identify: IDENTIFY,
    migrations: writeMigration(folder, ENTRIES),
    // The catalog's connection counts towards the sockets that a process may hold.
    pool: { maxConnections: CAP - 2, acquireTimeoutMs: 20_000 },
    catalog: { connectionString: urlOf('catalog') },
  }
  const homes = { mover1: 'database', mover2: 'row', ...NEIGHBOURS }
  const tenancy = product.createTenancy({ config })

  return {
    config,
    tenancy,
    async createTenants() {
      for (const [id, isolation] of Object.entries(homes)) {
        await tenancy.tenants.create({ id, ...placeOf(id, isolation) })
        await tenancy.run(
          id,
          ({ cradle }) => cradle.db.$client`insert into entries (op, part, owner) values (-1, 1, ${id})`,
        )
      }
    },
    /** To either of the other two isolations. So from its third move at the latest, a tenant goes back to old copies. */
    async move(id, random, options) {
      const isolation = random.pick(ISOLATIONS.filter((other) => other !== homes[id]))
      const result = await tenancy.tenants.move(id, placeOf(id, isolation), options)
      homes[id] = isolation
      return result
    },
    /** As a superuser sees them, by request. */
    rowsOf: (id) =>
      asSuperuser(server, databaseOf(id, homes[id]), (sql) =>
        sql.unsafe(`
          select op, string_agg(part::text, ',' order by part) as parts, array_agg(owner) || array_agg(tenant_id) as owners
          from ${homes[id] === 'schema' ? `tenant_${id}` : 'public'}.entries
          where op >= 0 and ${homes[id] === 'row' ? `tenant_id = '${id}'` : 'true'} group by op`),
      ),
  }
}
