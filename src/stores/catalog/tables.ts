import type { Sql, TransactionSql } from 'postgres'
import { ConfigInvalid } from '../../errors.js'
import { LOCK_CLASS } from '../../postgres/markers.js'

export type Queryable = Sql | TransactionSql

const FORMAT = 1
export const CHANNEL = 'tenantry_catalog'

/**
 * The triggers number every change, also one made by hand. Each writer first updates the one row of `catalog`, so
 * revisions become visible in their order, and a reader that has seen one has seen all before it.
 */
const TABLES = `
create table tenantry.catalog (
  only_row boolean primary key default true check (only_row),
  format integer not null,
  revision bigint not null default 0,
  last_removal bigint not null default 0,
  holds jsonb
);
insert into tenantry.catalog (format) values (${FORMAT});

create table tenantry.tenants (
  id text primary key check (id ~ '^[a-z0-9_-]{1,63}$'),
  tenant json not null,
  revision bigint not null,
  rank bigint not null
);
create index on tenantry.tenants (revision);

create table tenantry.reservations (
  id text primary key,
  holder integer not null,
  claims json not null
);

create function tenantry.next_revision() returns trigger language plpgsql as $$
begin
  update tenantry.catalog set
    revision = revision + 1,
    last_removal = case when tg_op in ('DELETE', 'TRUNCATE') then revision + 1 else last_removal end
  where only_row;
  perform pg_notify('${CHANNEL}', '');
  return null;
end $$;

create function tenantry.stamp_tenant() returns trigger language plpgsql as $$
declare
  harmless constant text[] := array['name', 'settings', 'status', 'limits'];
begin
  new.revision := (select revision from tenantry.catalog);
  new.rank := new.revision;
  if tg_op = 'INSERT' then
    return new;
  elsif new.id <> old.id then
    update tenantry.catalog set last_removal = revision where only_row;
  elsif current_setting('tenantry.checked', true) = 'on' then
    new.rank := old.rank;
  else
    -- Of two rows that would share data, the one that was last moved by hand is the one refused.
    begin
      if new.tenant::jsonb - harmless = old.tenant::jsonb - harmless then
        new.rank := old.rank;
      end if;
    exception when data_exception then null;
    end;
  end if;
  return new;
end $$;

create trigger next_revision before insert or update or delete or truncate on tenantry.tenants
  for each statement execute function tenantry.next_revision();
create trigger stamp_tenant before insert or update on tenantry.tenants
  for each row execute function tenantry.stamp_tenant();
`

/**
 * A query for the identity of the two triggers, or null without both. A restore drops them first and makes them last,
 * so the tables are whole while both exist. Making or enabling one again changes the identity.
 */
export const TRIGGERS = `
  select string_agg(g.oid || ':' || g.xmin::text, ' ' order by g.oid) from pg_trigger g
  where g.tgrelid = to_regclass('tenantry.tenants') and g.tgname in ('next_revision', 'stamp_tenant')
  having count(*) = 2`

/** Makes the tables unless they exist, so that a role which may only read them can start too. */
export async function ensureTables(sql: Sql): Promise<void> {
  if ((await existing(sql)).tables) return
  await sql.begin('isolation level read committed', async (tx) => {
    await tx`select pg_advisory_xact_lock(${LOCK_CLASS.catalog}::int, 0)`
    const { schema, tables, parts } = await existing(tx)
    if (tables) return
    // Tables that are made now would make the restore fail, or mix with what it brings.
    if (parts || (await isRestoreRunning(tx))) throw notWhole()
    if (!schema) await tx`create schema tenantry`
    await tx.unsafe(TABLES).simple()
  })
}

/** Keeps every other writer out until the transaction ends. One that hangs must not hold up all the others for good. */
export async function lockCatalog(tx: Queryable): Promise<void> {
  await tx`
    select set_config('lock_timeout', '10s', true), set_config('idle_in_transaction_session_timeout', '30s', true),
      set_config('tenantry.checked', 'on', true)`
  await tx`select from tenantry.catalog for update`
}

export function checkFormat(format: number | null): void {
  if (format === FORMAT) return
  throw new ConfigInvalid(
    format === null
      ? 'The table tenantry.catalog has lost its row. Restore the catalog from a backup.'
      : `The catalog has format version ${format}, and this release of fastify-tenantry knows version ${FORMAT}. ` +
          'Upgrade the package.',
  )
}

export function notWhole(): Error {
  return new Error(
    'The schema tenantry lacks some of its tables or triggers, as it does while it is being restored. ' +
      'Wait for the restore to end. If none is running, restore the whole schema from a backup.',
  )
}

async function existing(sql: Queryable): Promise<{ schema: boolean; tables: boolean; parts: boolean }> {
  // Not to_regclass, whose cache may not know yet of what another process made while this one waited for the lock.
  const [row] = await sql<{ tables: boolean; parts: boolean }[]>`
    select exists (select from pg_class where relnamespace = n.oid and relname = 'catalog') as tables,
      exists (select from pg_proc where pronamespace = n.oid and proname in ('next_revision', 'stamp_tenant')) as parts
    from pg_namespace n where nspname = 'tenantry'`
  return { schema: row !== undefined, tables: row?.tables === true, parts: row?.parts === true }
}

/** Between dropping the schema and filling it again, a restore leaves no other sign. Every role can see these columns. */
async function isRestoreRunning(sql: Queryable): Promise<boolean> {
  const rows = await sql`
    select from pg_stat_activity where datname = current_database() and application_name = 'pg_restore'`
  return rows.length > 0
}
