import { fileURLToPath } from 'node:url'
import * as orm from 'drizzle-orm'
import * as pg from 'drizzle-orm/pg-core'
import { drizzle } from 'drizzle-orm/postgres-js'
import { migrate } from 'drizzle-orm/postgres-js/migrator'
import postgres from 'postgres'
import { describe, expect, it, onTestFinished } from 'vitest'
import { createDatabase } from '../../support/postgres.js'
import { execute, failureOf, ISOLATIONS, open, provision } from '../fixtures.js'

const { sql, eq, gt } = orm
const { placeholder } = sql

const size = pg.pgEnum('size', ['small', 'very, "large"'])
const shelves = pg.pgTable('shelves', { id: pg.serial().primaryKey(), shelfName: pg.text().notNull() })
const books = pg.pgTable('books', {
  id: pg.serial().primaryKey(),
  shelfId: pg.integer(),
  title: pg.text().notNull().unique(),
  tags: pg.text().array(),
  details: pg.jsonb(),
  size: size(),
})
const schema = {
  shelves,
  books,
  ofShelves: orm.relations(shelves, ({ many }) => ({ books: many(books) })),
  ofBooks: orm.relations(books, ({ one }) => ({
    shelf: one(shelves, { fields: [books.shelfId], references: [shelves.id] }),
  })),
}
const SET_UP = `drop table if exists books, shelves, kinds, shapes cascade; drop type if exists size;
  create type size as enum ('small', 'very, "large"');
  create table shelves (id serial primary key, shelf_name text not null);
  create table books (id serial primary key, shelf_id int, title text not null unique, tags text[], details jsonb, size size);
  insert into shelves (shelf_name) values ('top'), ('empty');
  insert into books (shelf_id, title, tags, details, size) values (1, 'a', '{x,y}', '{"pages": 3}', 'small'), (null, 'b', null, null, null)`

const moment = new Date('2031-03-04T05:06:07.089Z')
const KINDS = [
  [() => pg.smallint(), -7],
  [() => pg.bigint({ mode: 'number' }), 2 ** 53 - 1],
  [() => pg.bigint({ mode: 'bigint' }), 2n ** 63n - 1n],
  [() => pg.boolean(), false],
  [() => pg.char({ length: 3 }), 'a'],
  [() => pg.varchar(), 'NULL'],
  [() => pg.real(), 0.1],
  [() => pg.doublePrecision(), 1e-300],
  [() => pg.numeric({ mode: 'number' }), 1.5],
  [() => pg.numeric({ mode: 'bigint' }), 10n ** 30n],
  [() => pg.json(), { a: ['b', null] }],
  [() => pg.jsonb(), '{"looks": "like JSON"}'],
  [() => pg.date({ mode: 'date' }), moment],
  [() => pg.time({ withTimezone: true }), '01:02:03+04'],
  [() => pg.timestamp({ precision: 2 }), moment],
  [() => pg.timestamp({ withTimezone: true, mode: 'string' }), '2031-03-04 05:06:07.123456-03'],
  [() => pg.interval(), '-1 mons 2 days'],
  [() => pg.inet(), '192.0.2.1/24'],
  [() => pg.cidr(), '2001:db8::/32'],
  [() => pg.macaddr8(), '01:02:03:04:05:06:07:08'],
  [() => pg.uuid(), 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'],
  [() => pg.point({ mode: 'xy' }), { x: 1.5, y: -2 }],
  [() => pg.line(), [1, 2, 3]],
  [() => size(), 'very, "large"'],
]

const titles = (db) => db.select({ title: books.title }).from(books).orderBy(books.id)
const shapeOf = (result) => ({
  rows: [...result],
  count: result.count,
  command: result.command,
  columns: (result.columns ?? []).map(({ name }) => name),
  isPlainArray: result.constructor === Array,
})
const errorOf = async (work) => {
  const error = await failureOf(work)
  const { name, code, constraint_name, message } = error.cause ?? {}
  return [error.constructor.name, error.message, error.query, error.params, name, code, constraint_name, message]
}

const USES = {
  async 'each kind of column, alone and in arrays'(db) {
    const columns = Object.fromEntries(
      KINDS.flatMap(([make], n) => [
        [`one${n}`, make()],
        [`list${n}`, make().array()],
      ]),
    )
    const kinds = pg.pgTable('kinds', columns)
    await db.execute(`create table kinds (${Object.keys(columns).map((key) => `${key} ${kinds[key].getSQLType()}`)})`)
    const row = Object.fromEntries(
      KINDS.flatMap(([, value], n) => [
        [`one${n}`, value],
        [`list${n}`, [value, value]],
      ]),
    )
    const insert = db.insert(kinds).values(row).returning().prepare('kinds')
    const raw = (await db.execute('select * from kinds limit 0')).columns.length
    return [await insert.execute(), await insert.execute(), await db.select().from(kinds), raw]
  },
  async 'the results of execute, and of writes that return nothing'(db) {
    const queries = [
      sql`select * from ${books} where id > ${0} order by id`,
      sql`select 1 as a, 2 as a;`,
      sql`update ${books} set title = title`,
      sql`create table kinds ()`,
      sql`show timezone`,
      sql`explain (costs off) select ${1}::int`,
      sql``,
      sql`-- nothing`,
      db.insert(books).values({ title: 'c' }).returning({ title: books.title }),
    ]
    const results = []
    for (const query of queries) results.push(await db.execute(query))
    results.push(await db.insert(books).values({ title: 'c' }).onConflictDoNothing(), await db.delete(books))
    return [...results, await db.select().from(books)].map(shapeOf)
  },
  async 'a text of several statements'(db) {
    const texts = [
      'select 1 as a; select 2 as b',
      'delete from books where id = 2; select title from books',
      'update books set id = id; delete from books',
    ]
    const results = []
    for (const text of texts) {
      const result = await db.execute(text)
      results.push('command' in result ? shapeOf(result) : result.map(shapeOf))
    }
    return results
  },
  async 'one prepared name, for a table that is dropped and made again in another shape'(db) {
    const results = []
    const stamps = [{ precision: 6 }, { precision: 3 }, { withTimezone: true }, {}].map((config) => [
      () => pg.timestamp({ ...config, mode: 'string' }),
      '2031-03-04 05:06:07.123456-03',
    ])
    for (const [make, value] of [KINDS[0], ...stamps, KINDS[3], KINDS[5], KINDS[10], KINDS.at(-1)]) {
      const kinds = pg.pgTable('shapes', { value: make() })
      await db.execute(`drop table if exists shapes; create table shapes (value ${kinds.value.getSQLType()})`)
      await db.insert(kinds).values({ value })
      results.push(await db.select().from(kinds), await db.select().from(kinds).prepare('same').execute())
    }
    return results
  },
  async placeholders(db) {
    const insert = db
      .insert(books)
      .values({ title: placeholder('title'), details: placeholder('details'), tags: placeholder('tags') })
      .prepare('add')
    for (const title of ['c', 'd', 'e']) await insert.execute({ title, details: [title], tags: [title] })
    const page = db
      .select()
      .from(books)
      .orderBy(books.id)
      .limit(placeholder('limit'))
      .offset(placeholder('skip'))
      .prepare('page')
    const missing = (await failureOf(page.execute({}))).message
    return [
      await page.execute({ limit: 2, skip: 1 }),
      await page.execute({ limit: 0, skip: 0 }),
      await page.all({ limit: 9, skip: 4 }).then(shapeOf),
      missing,
    ]
  },
  async 'joins, set operations, common table expressions and counts'(db) {
    const other = pg.alias(books, 'other')
    const renamed = db.$with('renamed').as(
      db
        .update(books)
        .set({ title: sql`${books.title} || '!'` })
        .returning(),
    )
    const onShelf = db.select({ title: books.title }).from(books).where(eq(books.shelfId, shelves.id)).as('on_shelf')
    return [
      await db.select().from(shelves).fullJoin(books, eq(books.shelfId, shelves.id)).orderBy(shelves.id),
      await db
        .select()
        .from(books)
        .leftJoin(other, gt(other.id, books.id))
        .orderBy(books.id)
        .for('update', { of: books }),
      await db.select().from(shelves).leftJoinLateral(onShelf, sql`true`).orderBy(shelves.id),
      await pg
        .unionAll(db.select({ id: books.id }).from(books), db.select({ id: shelves.id }).from(shelves))
        .orderBy(sql`id`),
      await db.with(renamed).select({ title: renamed.title }).from(renamed).orderBy(renamed.id),
      await db
        .update(books)
        .set({ title: shelves.shelfName })
        .from(shelves)
        .where(eq(books.shelfId, shelves.id))
        .returning(),
      await db.select({ sum: orm.sum(books.id), most: orm.max(books.size), all: orm.count() }).from(books),
      await db
        .select({ pages: sql`${books.details} ->> ${'pages'}` })
        .from(books)
        .where(orm.arrayContains(books.tags, ['x'])),
      await db.select({ id: sql`made.id` }).from(sql`(select 1 as id) as made`),
      await db
        .select({ books: db.$count(books, eq(books.shelfId, shelves.id)) })
        .from(shelves)
        .orderBy(shelves.id),
      await db.$count(books, orm.inArray(books.id, [])),
    ]
  },
  async views(db) {
    const query = (builder) => builder.select({ title: books.title }).from(books).where(eq(books.size, 'small'))
    const [view, stored] = [pg.pgView('small').as(query), pg.pgMaterializedView('stored').as(query)]
    await db.execute(sql`create view ${view} as ${pg.getViewConfig(view).query}`)
    await db.execute(
      sql`create materialized view ${stored} as ${pg.getMaterializedViewConfig(stored).query} with no data`,
    )
    const empty = await errorOf(db.select().from(stored))
    await db.refreshMaterializedView(stored)
    return [empty, await db.select({ title: view.title }).from(view), await db.$count(stored)]
  },
  async 'relational queries'(db) {
    const first = db.query.books
      .findFirst({ where: eq(books.id, placeholder('id')), with: { shelf: true } })
      .prepare('first')
    const extras = { loud: sql`upper(${shelves.shelfName})`.as('loud') }
    return [
      await db.query.shelves.findMany({
        with: { books: { limit: 1, with: { shelf: true } } },
        extras,
        orderBy: shelves.id,
      }),
      await Promise.all([1, 2, 3].map((id) => first.execute({ id }))),
      await db.transaction((tx) => tx.query.books.findMany({ columns: { title: true }, orderBy: books.id })),
    ]
  },
  async transactions(db) {
    const add = (on, title) => on.insert(books).values({ title })
    const modes = (tx) =>
      tx
        .execute(
          `select current_setting('transaction_isolation') || current_setting('transaction_read_only') || current_setting('transaction_deferrable') as modes`,
        )
        .then(shapeOf)
    const results = [await errorOf(db.transaction((tx) => add(tx, 'undone').then(() => tx.rollback())))]
    await db.transaction(async (tx) => {
      await add(tx, 'kept')
      results.push(await errorOf(tx.transaction((inner) => add(inner, 'a'))))
      results.push(await errorOf(tx.transaction((inner) => add(inner, 'inner').then(() => inner.rollback()))))
      results.push(orm.is(tx, pg.PgTransaction), orm.is(db, pg.PgDatabase), await tx.$count(books))
    })
    for (const config of [
      { isolationLevel: 'serializable', accessMode: 'read only', deferrable: true },
      { accessMode: 'read write', deferrable: false },
      { isolationLevel: 'read uncommitted' },
    ])
      results.push(await db.transaction(modes, config))
    return [
      ...results,
      await errorOf(db.transaction((tx) => add(tx, 'z'), { accessMode: 'read only' })),
      await titles(db),
    ]
  },
  async errors(db) {
    return [
      await errorOf(db.insert(books).values({ title: 'a' })),
      await errorOf(db.execute(sql`select from nowhere where 1 = ${1}`)),
      await errorOf(db.execute("select 'open")),
      await errorOf(db.execute(sql`select ${1}; select 2`)),
      await errorOf(db.select().from(books).where(eq(books.id, 'x'))),
      await errorOf(db.select().from(books).where(eq(books.id, undefined))),
    ]
  },
  async 'replicas, the cache that is not there, and the client'(db) {
    const routed = pg.withReplicas(db, [db])
    await db.$cache?.invalidate?.({ tables: books })
    return [
      await titles(routed),
      await routed.$primary.$count(books),
      await db.select({ id: books.id }).from(books).orderBy(books.id).$withCache(),
      shapeOf(await db.$client`select title from books where id in ${db.$client([1, 2])} order by ${db.$client('id')}`),
      shapeOf(await db.$client.unsafe('select $1::int', [1]).values()),
      await db.$client
        .begin((client) => [client`select 1 as a`, client`select 2 as b`])
        .then((all) => all.map(shapeOf)),
    ]
  },
}

async function startBoth(isolation) {
  const place = await provision(isolation)
  if (place.role) await place.admin(`grant create on schema public to ${place.role}`)
  // The tables have no tenant column, since both sides must send the same SQL.
  const shared = isolation === 'row' ? { sharedTables: ['shelves', 'books', 'kinds', 'shapes', 'small', 'stored'] } : {}
  const logged = { ours: [], plain: [] }
  const optionsOf = (side) => ({ casing: 'snake_case', logger: { logQuery: (...query) => logged[side].push(query) } })
  const tenants = [{ ...place.tenants[0], ...shared }]
  const { db } = await open({ tenants, schema, drizzle: optionsOf('ours'), pool: { maxConnections: 1 } })
  const { url } = await createDatabase()
  const plain = (options = {}) => {
    const client = postgres(url, { max: 1, onnotice: false, ...options })
    onTestFinished(() => client.end())
    return drizzle({ client, schema, ...optionsOf('plain') })
  }
  return { db, plain, logged, place, url }
}

describe.each(ISOLATIONS)("a tenant's db under %s isolation", (isolation) => {
  it('gives and logs what plain drizzle does, while its tables and types are dropped and made again', async () => {
    const { db, plain, logged } = await startBoth(isolation)
    for (const [name, use] of Object.entries(USES)) {
      const run = (on) => on.execute(SET_UP).then(() => use(on))
      // Plain drizzle gets a new connection that prepares nothing, so nothing that it remembers can be stale.
      expect.soft(await run(db), name).toEqual(await run(plain({ prepare: false })))
      // Our BEGIN carries a transaction's modes.
      const queries = logged.plain.splice(0).filter(([text]) => !text.startsWith('set transaction'))
      expect.soft(logged.ours.splice(0), name).toEqual(queries)
    }
  })
})

it("runs drizzle's own migrator on a database tenant's db, and refuses it the ledger that schema tenants would share", async () => {
  const migrationsFolder = fileURLToPath(new URL('../../operations/fixtures/notes/drizzle', import.meta.url))
  const { url } = await createDatabase()
  const { db } = await open({ tenants: [{ id: 'acme', connectionString: url }] })
  for (const _ of [1, 2]) await migrate(db, { migrationsFolder })
  expect(await execute(url, 'select from drizzle.__drizzle_migrations')).toHaveLength(2)

  const inSchema = await open({ tenants: (await provision('schema')).tenants })
  expect(await failureOf(migrate(inSchema.db, { migrationsFolder }))).toMatchObject({ code: 'STATEMENT_REFUSED' })
})
