import { readFileSync } from 'node:fs'
import { beforeAll, expect, it } from 'vitest'
import { createDatabase } from '../support/postgres.js'
import { base, connect, eventually, open, provisioned } from './fixtures.js'

const FORMAT_1 = readFileSync(new URL('catalog-v1.sql', import.meta.url), 'utf8')

/** The statements of `pg_restore --clean`, in its order, for a backup that holds acme and globex. */
const restoreAt = (revision) => [
  'drop trigger stamp_tenant on tenantry.tenants',
  'drop trigger next_revision on tenantry.tenants',
  ...['tenants', 'reservations', 'catalog'].map((table) => `drop table tenantry.${table}`),
  ...['stamp_tenant', 'next_revision'].map((name) => `drop function tenantry.${name}`),
  'drop schema tenantry',
  'create schema tenantry',
  ...FORMAT_1.match(/create function.*?end \$\$;/gs),
  ...FORMAT_1.match(/create table.*?\n\);/gs),
  `insert into tenantry.catalog values (true, 1, ${revision}, 0)`,
  `insert into tenantry.tenants values ('acme', '{"name":"Restored"}', 1, 1), ('globex', '{}', 1, 2)`,
  ...FORMAT_1.match(/create trigger.*?;/gs),
]

let url
beforeAll(async () => {
  url = (await createDatabase('catalog')).url
})

async function running(watch) {
  const sql = connect(`${url}?application_name=pg_restore`)
  await connect(url)`drop schema if exists tenantry cascade`
  const config = { ...base, catalog: { connectionString: url } }
  const opened = await eventually(() => open({ config, watch }))
  for (const id of ['acme', 'newer']) await opened.directory.create({ id }, provisioned)
  return { sql, config, ...opened }
}

const names = async (directory) => (await directory.list()).map(({ name }) => name)

it.each([
  ['a lower', 1],
  ['the same', 2],
  ['a higher', 9],
])('serves its tenants all through a restore to %s revision, and then the restored ones', async (_, revision) => {
  const { sql, directory, changes } = await running(false)
  const before = await names(directory)
  for (const statement of restoreAt(revision)) {
    expect(await names(directory)).toEqual(before)
    await sql.unsafe(statement)
  }
  expect(await names(directory)).toEqual(['Restored', 'globex'])
  expect(changes.filter(([, record]) => !record)).toEqual([['newer', undefined]])
})

it('notices by itself a restore to the same revision that it did not see under way', async () => {
  const { sql, directory } = await running(true)
  await sql.unsafe(restoreAt(2).join(';')).simple()
  await eventually(() => expect(directory.byId('globex')).toBeDefined())
  expect(directory.byId('newer')).toBeUndefined()
})

it('refuses to start or to write during a restore, and leaves the restore to finish', async () => {
  const { sql, config, directory } = await running(false)
  const [first, ...rest] = restoreAt(2)
  await sql.unsafe(first)
  for (const statement of rest) {
    await expect(open({ config })).rejects.toMatchObject({
      code: 'TENANT_UNAVAILABLE',
      message: expect.stringContaining('being restored'),
    })
    await expect(directory.remove('acme')).rejects.toMatchObject({ code: 'TENANT_UNAVAILABLE' })
    await sql.unsafe(statement)
  }
  expect(await names((await open({ config })).directory)).toEqual(['Restored', 'globex'])
})
