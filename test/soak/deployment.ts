import { renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import postgres from 'postgres'

export const CAP = 12
export const ROLE = 'soak'
export const IDENTIFY = { domains: ['soak.test'], header: 'x-tenant-id' }

export const TENANTS = ['database', 'schema', 'row'].flatMap((isolation) =>
  [1, 2, 3, 4].map((number) => {
    const id = `${isolation}${number}`
    const database = isolation === 'database' ? id : `by_${isolation}`
    return { id, isolation, database, table: isolation === 'schema' ? `tenant_${id}.entries` : 'public.entries' }
  }),
)

/** Each table once, though the `row` tenants share theirs. */
export const PLACES = [...new Map(TENANTS.map((tenant) => [`${tenant.database}.${tenant.table}`, tenant])).values()]

export async function asSuperuser(server, database, work) {
  const sql = postgres(`${server.url}/${database}`, { max: 1, onnotice: () => {} })
  return work(sql).finally(() => sql.end({ timeout: 1 }))
}

// Only the shared table has a policy: on the others it would hide a statement that ran in the wrong place.
const entries = (table) => `
  create table ${table} (
    tenant_id text not null default nullif(current_setting('tenantry.tenant_id', true), ''),
    op integer not null,
    part integer not null,
    owner text not null,
    at timestamp,
    at_type text not null default 'timestamp',
    unique (op, part) deferrable initially deferred
  );
  grant select, insert on ${table} to ${ROLE};`

const policy = `
  alter table entries enable row level security, force row level security;
  create policy tenant on entries using (tenant_id = nullif(current_setting('tenantry.tenant_id', true), ''));`

/** Every tenant starts with one row, so that a read which finds nothing has gone wrong too. */
export async function provision(server) {
  const run = (database, statements) => asSuperuser(server, database, (sql) => sql.unsafe(statements))
  await run('postgres', `create role ${ROLE} login password 'soak-password'`)
  for (const name of new Set(TENANTS.map(({ database }) => database))) await run('postgres', `create database ${name}`)
  await run('by_row', entries('entries') + policy)
  for (const [index, { id, isolation, database, table }] of TENANTS.entries()) {
    const place = {
      database: entries(table),
      schema: `create schema tenant_${id}; grant usage on schema tenant_${id} to ${ROLE}; ${entries(table)}`,
      row: '',
    }
    await run(database, `${place[isolation]} insert into ${table} values ('${id}', ${-1 - index}, 1, '${id}')`)
  }
}

/** `changes` holds, by tenant id, the keys that differ from the start, or `null` for a tenant that is left out. */
export function tenantsFile(folder, port) {
  const path = join(folder, 'tenants.json')
  const urlOf = ({ database }) => `postgres://${ROLE}:soak-password@127.0.0.1:${port}/${database}`
  function saveText(text) {
    writeFileSync(`${path}.new`, text)
    renameSync(`${path}.new`, path)
  }
  function save(changes = {}) {
    const config = {
      identify: IDENTIFY,
      pool: { maxConnections: CAP, acquireTimeoutMs: 3000 },
      cache: { maxTenants: TENANTS.length - 2 },
      tenants: TENANTS.filter(({ id }) => changes[id] !== null).map((tenant) => ({
        id: tenant.id,
        isolation: tenant.isolation,
        connectionString: urlOf(tenant),
        ...changes[tenant.id],
      })),
    }
    saveText(JSON.stringify(config))
  }
  save()
  return { path, urlOf, save, saveText }
}
