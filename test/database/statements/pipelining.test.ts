import { sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/postgres-js'
import { createTenancy } from 'fastify-tenantry'
import postgres from 'postgres'
import { expect, it, onTestFinished, vi } from 'vitest'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { createDatabase, sharedServer } from '../../support/postgres.js'

const SET_UP = `
  create domain blob as bytea;
  create table calls (who text, n int, bytes bytea, blob blob, words text, list int[], doc jsonb);
  create procedure save(n int, bytes bytea, blob blob, words text, list int[], doc jsonb) language plpgsql as $$ begin
    insert into calls values (current_setting('tenantry.tenant_id', true), n, bytes, blob, words, list, doc);
    commit;
  end $$`
const BYTES = Buffer.from([0, 92, 255])
const call = (n) => sql`call save(${n}, ${BYTES}, ${BYTES}, ${Buffer.from('é\\')}, ${sql.param([])}, ${'{"a":1}'})`
const WAYS = lacksPgBouncer('a CALL through a pooler') ? ['directly'] : ['directly', 'through PgBouncer']

it.each(WAYS)('sends a CALL whose parameters need their types as plain drizzle does, %s', async (way) => {
  const { url } = await createDatabase('calls')
  const client = postgres(url, { max: 1 })
  onTestFinished(() => client.end())
  await client.unsafe(SET_UP)
  const plain = postgres(url, { max: 1, connection: { 'tenantry.tenant_id': 'acme' } })
  await drizzle({ client: plain }).execute(call(0))
  await plain.end()
  const [expected] = await client`delete from calls returning *`

  const pooler = way === 'directly' ? undefined : await startPgBouncer(sharedServer().url, { poolSize: 2 })
  const tenants = [{ id: 'acme', connectionString: pooler?.through(url) ?? url }]
  const tenancy = createTenancy({ config: { tenants }, postgres: { query_timeout: 10, cancel_timeout: 1 } })
  onTestFinished(() => tenancy.close().then(() => pooler?.stop()))
  const numbers = Array.from({ length: 100 }, (_, n) => n)
  await Promise.all(numbers.map((n) => tenancy.run('acme', ({ cradle }) => cradle.db.execute(call(n)))))
  expect([...(await client`select * from calls order by n`)]).toEqual(numbers.map((n) => ({ ...expected, n })))
})

it.skipIf(WAYS.length < 2)("sends nothing behind the pool's own question to a pooled server", async () => {
  const { url } = await createDatabase('calls')
  const pooler = await startPgBouncer(sharedServer().url, { poolSize: 2 })
  const tenants = [{ id: 'acme', connectionString: pooler.through(url) }]
  const tenancy = createTenancy({ config: { tenants }, postgres: { query_timeout: 10, cancel_timeout: 1 } })
  onTestFinished(() => tenancy.close().then(pooler.stop))
  const client = async ({ cradle: { db, unitOfWork } }) => {
    for (let n = 0; n < 100; n++) {
      // After a refused write, the pool asks the connection whether its server has turned read-only.
      const write = unitOfWork.run(() => db.execute(sql`create table refused ()`), { readOnly: true })
      await expect(write).rejects.toMatchObject({ cause: { code: '25006' } })
      const rows = await db.execute(sql`select ${BYTES}::bytea as bytes, ${n}::int as n`)
      expect([...rows]).toEqual([{ bytes: BYTES, n }])
    }
  }
  await Promise.all([1, 2, 3, 4].map(() => tenancy.run('acme', client)))
})

it("sends a statement while the application's timers are fake", async () => {
  const tenancy = createTenancy({
    config: { tenants: [{ id: 'acme', connectionString: (await createDatabase()).url }] },
  })
  onTestFinished(() => tenancy.close())
  await tenancy.run('acme', async ({ cradle: { db } }) => {
    await db.execute('select 1')
    vi.useFakeTimers()
    try {
      expect(await db.execute('select 1')).toHaveLength(1)
    } finally {
      vi.useRealTimers()
    }
  })
})
