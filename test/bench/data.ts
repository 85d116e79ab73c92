import postgres from 'postgres'
import { startServer } from '../support/server.js'
import { ITEMS } from './load.js'

export const tenantIds = (count) => Array.from({ length: count }, (_, index) => `t${index}`)

const fill = (table, id) => `
  create table ${table} (id integer primary key, label text not null);
  insert into ${table} select n, '${id}:' || n from generate_series(1, ${ITEMS}) n;
  analyze ${table};`

/** Tenants with their data, made when they are first asked for, on a Postgres that starts when it is first needed. */
export function createData() {
  let server
  const made = new Set()

  async function run(database, statements) {
    // Room for every contestant's pools at once, and a fifth to spare. Each opens three or four connections for each
    // of 100 databases, and at most ten.
    const settings = ['max_connections=3000', 'shared_buffers=512MB', 'autovacuum=off', 'checkpoint_timeout=1h']
    server ??= await startServer({ flags: settings.flatMap((setting) => ['-c', setting]) })
    const sql = postgres(`${server.url}/${database}`, { max: 1 })
    await sql.unsafe(statements).finally(() => sql.end())
  }

  async function once(key, work) {
    if (!made.has(key)) await work()
    made.add(key)
  }

  const kinds = {
    async none(ids) {
      return ids.map((id) => ({ id, connectionString: `postgres://unused@127.0.0.1:1/${id}` }))
    },
    async database(ids) {
      for (const id of ids) {
        await once(`database ${id}`, async () => {
          await run('postgres', `create database ${id} strategy file_copy`)
          await run(id, `${fill('items', id)} create table events (item_id integer not null, note text not null);`)
        })
      }
      return ids.map((id) => ({ id, connectionString: `${server.url}/${id}` }))
    },
    async schema(ids) {
      const database = `schemas_${ids.length}`
      await once(database, async () => {
        await run('postgres', `create database ${database}`)
        await run(database, ids.map((id) => `create schema tenant_${id}; ${fill(`tenant_${id}.items`, id)}`).join(''))
      })
      return ids.map((id) => ({ id, isolation: 'schema', connectionString: `${server.url}/${database}` }))
    },
    async row(ids) {
      await once('rows', async () => {
        await run('postgres', 'create database rows')
        await run(
          'rows',
          `create role bench login password 'bench';
          create table items (tenant_id text not null, id integer, label text not null, primary key (tenant_id, id));
          insert into items select t, n, t || ':' || n from unnest('{${ids}}'::text[]) t, generate_series(1, ${ITEMS}) n;
          alter table items enable row level security, force row level security;
          create policy tenant on items using (tenant_id = nullif(current_setting('tenantry.tenant_id', true), ''));
          grant select on items to bench;
          analyze items;`,
        )
      })
      const connectionString = `postgres://bench:bench@127.0.0.1:${server.port}/rows`
      return ids.map((id) => ({ id, isolation: 'row', connectionString }))
    },
  }

  return { tenants: (kind, count) => kinds[kind](tenantIds(count)), close: async () => server?.destroy() }
}
