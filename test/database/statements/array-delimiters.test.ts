import { sql } from 'drizzle-orm'
import { expect, it } from 'vitest'
import { open, provision } from '../fixtures.js'

/** A type as PostGIS declares its own. */
const SPOT = `create type spot;
  create function spot_in(cstring) returns spot language internal immutable strict as 'textin';
  create function spot_out(spot) returns cstring language internal immutable strict as 'textout';
  create type spot (input = spot_in, output = spot_out, like = text, delimiter = ':');`

it.each([
  ['a type whose delimiter is a colon', SPOT, 'spot'],
  ['text', '', 'text'],
])('sends an array of %s, the first time and later', async (_, ddl, type) => {
  const { tenants } = await provision('schema', ddl)
  const { db, unitOfWork } = await open({ tenants, pool: { maxConnections: 1 } })
  const items = ['a,b', 'c:d']
  const echo = async () => (await db.execute(sql`select ${sql.param(items)}::${sql.raw(type)}[] as items`))[0].items
  expect([await unitOfWork.run(echo), await echo(), await echo()]).toEqual([items, items, items])
})
