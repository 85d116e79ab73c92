import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { drizzle } from 'drizzle-orm/postgres-js'
import { migrate } from 'drizzle-orm/postgres-js/migrator'
import { drizzle as drizzle1 } from 'drizzle-orm-1/postgres-js'
import { migrate as migrate1 } from 'drizzle-orm-1/postgres-js/migrator'
import postgres from 'postgres'
import { expect } from 'vitest'
import { column, createDeployment, query } from '../deployment.js'

/** A deployment whose files are `0000_file`, `0001_file` and so on. */
export async function withFiles(...texts) {
  const d = await createDeployment(null)
  for (const [index, text] of texts.entries()) d.addMigration(`000${index}_file`, text)
  return d
}

/** An empty database that the deployment's role owns. */
export async function createPlain(d, database) {
  await query(`${d.owner.server}/postgres`, `create database ${d.name(database)}`)
  return d.url(database)
}

export const errors = (report) => report.targets.flatMap(({ error }) => error ?? [])

export async function migrated(tenancy, options = {}) {
  const report = await tenancy.migrate({ createDatabases: true, ...options })
  expect(errors(report)).toEqual([])
  return report
}

/** drizzle's own migrator, of the version that reads the folder. */
export async function migrateWithDrizzle(url, migrationsFolder, options = {}) {
  const client = postgres(url, { max: 1, onnotice: () => {} })
  const [connect, run] = readdirSync(migrationsFolder).includes('meta') ? [drizzle, migrate] : [drizzle1, migrate1]
  await run(connect({ client }), { migrationsFolder, ...options }).finally(() => client.end())
}

/** Everything in a schema, a line for each object, with the schema called `public` and without the ledger. */
export async function structureOf(url, schema = 'public') {
  const rows = await query(
    url,
    `set search_path = '';
    with own as (select oid from pg_namespace where nspname = '${schema}'),
    member as (select objid from pg_depend where deptype = 'e'),
    relation as (select * from pg_class where relnamespace in (table own) and relname !~ '^__drizzle' and oid not in (table member))
    select concat_ws(' ', 'relation', relname, relkind, relrowsecurity, obj_description(oid, 'pg_class'),
      case when relkind in ('v', 'm') then pg_get_viewdef(oid) end) from relation
    union all select concat_ws(' ', 'column', relname, attnum, attname, format_type(atttypid, atttypmod), attnotnull,
      attidentity, attgenerated, pg_get_expr(adbin, adrelid))
      from relation r join pg_attribute a on attrelid = r.oid and attnum > 0 and not attisdropped
      left join pg_attrdef on adrelid = attrelid and adnum = attnum
    union all select concat_ws(' ', 'constraint', relname, conname, pg_get_constraintdef(k.oid))
      from relation r join pg_constraint k on conrelid = r.oid
    union all select concat_ws(' ', pg_get_indexdef(indexrelid), indisvalid) from relation r join pg_index on indrelid = r.oid
    union all select pg_get_triggerdef(t.oid) from relation r join pg_trigger t on tgrelid = r.oid and not tgisinternal
    union all select concat_ws(' ', 'policy', tablename, policyname, cmd, roles, qual, with_check) from pg_policies
      where schemaname = '${schema}'
    union all select concat_ws(' ', 'type', typname, (select array_agg(enumlabel order by enumsortorder) from pg_enum
      where enumtypid = t.oid)) from pg_type t
      where typnamespace in (table own) and typtype in ('e', 'd') and oid not in (table member)
    union all select pg_get_functiondef(oid) from pg_proc where pronamespace in (table own) and oid not in (table member)
    union all select concat_ws(' ', 'published', pubname, tablename) from pg_publication_tables
      where schemaname = '${schema}' and tablename !~ '^__drizzle'`,
  )
  const inPublic = (line) =>
    line.replaceAll(schema, 'public').replaceAll('"public"', 'public').replace(`TO 'public', 'public'`, `TO 'public'`)
  return column(rows).map(inPublic).sort()
}

/**
 * Applies the deployment's folder with drizzle's migrator to a plain database, and with ours to a `database` tenant
 * and to four `schema` tenants: two one after the other, and two a file at a time. All must have the same structure.
 */
export async function compareWithDrizzle(d, { keys = {}, prepare = '' } = {}) {
  for (const database of ['plain', 'own', 'schemas', 'releases']) {
    const url = await createPlain(d, database)
    if (prepare) await query(url, prepare)
  }
  await migrateWithDrizzle(d.url('plain'), d.migrations)
  const expected = await structureOf(d.url('plain'))

  const inReleases = { ...keys, connectionString: d.url('releases') }
  const tenancy = await d.open([
    d.tenant('own'),
    d.tenant('a', 'schema', keys),
    d.tenant('b-2', 'schema', keys),
    d.tenant('c', 'schema', inReleases),
    d.tenant('d', 'schema', inReleases),
  ])
  const { warnings } = await migrated(tenancy, { tenants: ['own', 'a', 'b-2'], concurrency: 1 })
  for (const _ of releases(d)) await migrated(tenancy, { tenants: ['c', 'd'] })

  expect(await structureOf(d.url('own'))).toEqual(expected)
  for (const [database, id] of [
    ['schemas', 'a'],
    ['schemas', 'b-2'],
    ['releases', 'c'],
    ['releases', 'd'],
  ]) {
    expect(await structureOf(d.url(database), `tenant_${id}`), `tenant ${id}`).toEqual(expected)
  }
  expect(await structureOf(d.url('schemas'))).toEqual([])
  return { tenancy, expected, warnings }
}

/** Cuts the folder back, and lets it grow again by one file at each turn. */
function* releases({ folder, migrations }) {
  const names = readdirSync(migrations).sort()
  if (names.includes('meta')) {
    const path = join(migrations, 'meta/_journal.json')
    const journal = JSON.parse(readFileSync(path, 'utf8'))
    for (let count = 1; count <= journal.entries.length; count++) {
      writeFileSync(path, JSON.stringify({ ...journal, entries: journal.entries.slice(0, count) }))
      yield
    }
    return
  }
  const whole = join(folder, 'whole')
  cpSync(migrations, whole, { recursive: true })
  rmSync(migrations, { recursive: true })
  for (const name of names) {
    cpSync(join(whole, name), join(migrations, name), { recursive: true })
    yield
  }
}
