import { drizzle } from 'drizzle-orm/postgres-js'
import { beforeAll, beforeEach, describe, expect, it } from 'vitest'
import { failureOf, ISOLATIONS, open, provision } from '../fixtures.js'
import * as schema from '../schema.js'

const REFUSED = { code: 'STATEMENT_REFUSED' }

describe.each(ISOLATIONS)('raw SQL under %s isolation', (isolation) => {
  const under = (...isolations) => (isolations.includes(isolation) ? it : undefined)
  let place
  const start = (pool = {}) => open({ schema, tenants: place.tenants, pool: { maxConnections: 1, ...pool } })
  beforeAll(async () => {
    place = await provision(isolation)
  })
  beforeEach(() => place.admin('truncate notes'))

  it('may not begin or end a transaction, however it is written', async () => {
    const { db, connections } = await start()
    const texts = [
      ...['BEGIN', 'start transaction', 'commit and chain', 'END', 'abort', 'savepoint a', "prepare transaction 'a'"],
      ...[
        ';\n rollback',
        '/* a /* b */ */commit',
        '-- a\rbegin',
        "select ';'; commit",
        'select 1 as a$b$; begin; --$b$',
      ],
      "select e'\\'', '\\'; commit; --'",
      'copy notes from stdin',
    ]
    for (const text of texts) {
      expect(await failureOf(db.execute(text)), text).toMatchObject(REFUSED)
      expect(await failureOf(db.$client.unsafe(text)), text).toMatchObject(REFUSED)
    }
    expect(connections().open).toBe(0)
  })

  it('dooms the unit in which it was refused', async () => {
    const { db, unitOfWork, add, texts } = await start()
    const run = unitOfWork.run(() => add('lost').then(() => db.execute('rollback').catch(() => {})))
    expect(await failureOf(run)).toMatchObject({ code: 'UNIT_OF_WORK_ROLLED_BACK', cause: REFUSED })
    expect(await texts()).toEqual([])
  })

  it('runs a script whole or not at all, with a result for each statement', async () => {
    const { db, texts } = await start()
    const results = await db.execute("insert into notes (text) values ('a; commit'); select $x$;$x$ as b; -- end")
    expect(results.map((result) => [result.count, ...result])).toEqual([[1], [1, { b: ';' }]])
    await failureOf(db.execute("insert into notes (text) values ('lost'); select 1 / 0"))
    expect(await texts()).toEqual(['a; commit'])
  })

  it('keeps values as text, and joins the unit through $client too', async () => {
    const { db, unitOfWork, texts } = await start()
    const insert = (text) => db.$client`insert into ${db.$client('notes')} ${db.$client({ text })}`
    await insert("'); commit; --")
    await failureOf(unitOfWork.run(() => insert('lost').then(() => insert(null))))
    expect(await texts(drizzle({ client: db.$client }))).toEqual(["'); commit; --"])
    for (const name of ['reserve', 'listen', 'end']) expect(() => db.$client[name]()).toThrow(`has no ${name}()`)
  })

  under('schema', 'row')?.('may not leave state on a connection that other tenants use', async () => {
    const { db, unitOfWork } = await start()
    const texts = [
      ...['set statement_timeout = 1', 'SET SESSION ROLE x', 'reset all', 'listen news', 'set local search_path = x'],
      ...[`set local "tenantry.tenant_id" = 'globex'`, 'create temp table notes (a int)', 'prepare p as select 1'],
      'declare c cursor with hold for select 1',
    ]
    for (const text of texts) expect(await failureOf(db.execute(text)), text).toMatchObject(REFUSED)
    await unitOfWork.run(() => db.execute('set local work_mem = 100; create temp table t (a int) on commit drop'))
  })

  under('schema', 'row')?.("can't shed the tenant's settings by committing in a DO block", async () => {
    const { db } = await start()
    expect((await failureOf(db.execute('do $$ begin commit; end $$'))).cause.code).toBe('2D000')
  })

  under('row')?.('may not truncate a table, which holds the rows of every tenant', async () => {
    const { db } = await start()
    expect(await failureOf(db.execute('truncate notes'))).toMatchObject(REFUSED)
  })

  under('schema')?.('is not misled by a temporary table that another tenant left', async () => {
    const { of, texts } = await start()
    const globex = await of('globex')
    await globex.db.execute(
      "create function leave() returns void language plpgsql as $$ begin create temp table notes as select 1 as id, 'left' as text, 'globex' as tenant_id; end $$; select leave()",
    )
    expect(await texts()).toEqual([])
  })

  under('database')?.('may commit in a procedure, which keeps the tenant setting', async () => {
    const { db, texts } = await start()
    const insert = (text) => `insert into notes (text) values ('${text}')`
    await failureOf(db.execute(`do $$ begin ${insert('a')}; commit; ${insert('b')}; commit; perform 1 / 0; end $$`))
    expect(await texts()).toEqual(['a', 'b'])
    await db.execute("do $$ begin commit; assert current_setting('tenantry.tenant_id') = 'acme'; end $$")
  })

  it('leaves a text with an open quote for the server to refuse, and runs none of it', async () => {
    const { db, texts } = await start()
    const error = await failureOf(db.execute("insert into notes (text) values ('lost'); select 'open"))
    expect([error.cause.code, await texts()]).toEqual(['42601', []])
  })

  under('database')?.('may do all else that a database of its own allows', async () => {
    const { db } = await start()
    await db.execute('vacuum notes')
    await db.execute('create index concurrently on notes (text)')
    await db.execute('create function two() returns int begin atomic select case when true then 1 end; select 2; end')
    await db.execute("set work_mem = '5MB'")
    const [row] = await db.execute("select two(), current_setting('work_mem')")
    expect(row).toEqual({ two: 2, current_setting: '5MB' })
  })
})
