import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { sql } from 'drizzle-orm'
import { createTenancy } from 'fastify-tenantry'
import { injectAs, withRollback } from 'fastify-tenantry/testing'
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest'
import { buildApp } from './app.js'
import { rowServer } from './database.js'
import { type LocalPostgres, startLocalPostgres } from './local-postgres/index.js'
import { createNotesTenancy } from './tenancy.js'

const TENANTS = ['acme', 'globex', 'initech', 'hooli', 'umbrella']
const here = (path: string) => fileURLToPath(new URL(path, import.meta.url))

const folder = mkdtempSync(join(tmpdir(), 'notes-'))
const tenancy = createNotesTenancy(here('../tenants.example.json'))
const app = buildApp(tenancy)
let server: LocalPostgres

const post = (id: string, payload: object) => injectAs(app, id, { method: 'POST', url: '/notes', payload })
const list = async (id: string) => (await injectAs(app, id, '/notes')).json()

beforeAll(async () => {
  server = await startLocalPostgres({ folder, flags: ['-c', 'fsync=off'], temporary: true })
  vi.stubEnv('DATABASE_SERVER', server.url)
  vi.stubEnv('ROW_DATABASE_SERVER', await rowServer(server.url))
  expect(await tenancy.migrate({ createDatabases: true })).toMatchObject({ ok: true })
})

afterAll(async () => {
  await app.close()
  await server.close()
  rmSync(folder, { recursive: true })
})

describe.each(TENANTS)('%s', (id) => {
  it('sees its own note, which no other tenant does', () =>
    withRollback(tenancy, async () => {
      const created = await post(id, { text: "Robert'); drop table notes; --", tags: ['work', 'home'] })
      expect(created.statusCode).toBe(201)
      expect(created.json()).toMatchObject({ text: "Robert'); drop table notes; --", tags: ['home', 'work'] })
      for (const reader of TENANTS) expect(await list(reader)).toEqual(reader === id ? [created.json()] : [])
    }))

  it('loses the note too when its tags are refused', async () => {
    const refused = await post(id, { text: 'Twice', tags: ['a', 'a'] })
    expect(refused.json()).toMatchObject({ statusCode: 409, code: 'TAG_REPEATED' })
    expect(await list(id)).toEqual([])
  })
})

it('still opens notes that were stored under the first migration alone', async () => {
  const first = join(folder, 'first-migration')
  const journal = JSON.parse(readFileSync(here('drizzle/meta/_journal.json'), 'utf8'))
  cpSync(here('drizzle'), first, { recursive: true })
  writeFileSync(join(first, 'meta/_journal.json'), JSON.stringify({ ...journal, entries: journal.entries.slice(0, 1) }))
  const tenants = [{ id: 'early', connectionString: `${server.url}/notes_early` }]

  const before = createTenancy({ config: { tenants, migrations: first } })
  await before.migrate({ createDatabases: true })
  const stored = await before.run('early', ({ cradle }) =>
    cradle.db.execute(sql`insert into notes (text) values ('From before') returning *`),
  )
  await before.close()
  expect([...stored]).toEqual([{ id: 1, text: 'From before' }])

  const after = createNotesTenancy({ tenants, migrations: here('drizzle') })
  onTestFinished(() => after.close())
  expect((await after.migrate()).targets).toMatchObject([
    { applied: ['0001_tenant_rows', '0002_tags', '0003_tenant_keys'] },
  ])
  const notes = await after.run('early', async ({ cradle }) => {
    await cradle.tags.add(1, ['old'])
    return cradle.notes.list()
  })
  expect(notes).toEqual([{ id: 1, text: 'From before', tags: ['old'] }])
})
