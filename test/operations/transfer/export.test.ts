import { createHash } from 'node:crypto'
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { gunzipSync, gzipSync } from 'node:zlib'
import { expect, it, vi } from 'vitest'
import { asSuperuser, column, hasDatabase, PASSWORD } from '../deployment.js'
import { at, createShop, shopFor } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

const sha256 = (data) => createHash('sha256').update(data).digest('hex')
const manifestIn = (folder) => JSON.parse(readFileSync(join(folder, 'manifest.json'), 'utf8'))
const textIn = (folder) =>
  readdirSync(folder)
    .map((name) => (name.endsWith('.gz') ? gunzipSync : String)(readFileSync(join(folder, name))))
    .join('')

/** Edits a manifest as someone would who knows the format, so that its own hash does not give the edit away. */
function reseal(folder, edit) {
  const { sha256: _, ...manifest } = manifestIn(folder)
  edit(manifest)
  writeFileSync(
    join(folder, 'manifest.json'),
    JSON.stringify({ ...manifest, sha256: sha256(JSON.stringify(manifest)) }),
  )
}

function rewriteTable(folder, name, edit) {
  reseal(folder, ({ tables }) => {
    const table = tables.find((each) => each.name === name)
    const bytes = gzipSync(edit(String(gunzipSync(readFileSync(join(folder, table.file))))))
    writeFileSync(join(folder, table.file), bytes)
    Object.assign(table, { bytes: bytes.length, sha256: sha256(bytes) })
  })
}

it('exports one moment of a tenant that goes on writing', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'schema', 'schemas')
  const before = await shop.contents('acme')
  const onProgress = at('copy', () => shop.run('acme', 'insert into orders (customer, total) values (1, 9)'))
  expect(await shop.tenants.export('acme', shop.exported, { onProgress })).toEqual({ rows: 5, warnings: [] })
  await onProgress.outcome()

  await shop.tenants.import({ id: 'copy', ...shop.place('database', 'copy') }, shop.exported)
  expect(await shop.contents('copy')).toEqual(before)
  expect(await shop.contents('acme')).toHaveLength(7)
})

it("never exports another tenant's row or a password, also as a role that bypasses row security", async () => {
  const shop = await createShop()
  await shop.stock('acme', 'row', 'rows')
  await shop.stock('globex', 'row', 'rows')
  await asSuperuser('postgres', `alter role ${shop.owner.name} bypassrls`)
  expect((await shop.tenants.export('acme', shop.exported)).rows).toBe(5)
  expect(textIn(shop.exported)).toContain('acme customer')
  expect(textIn(shop.exported)).not.toMatch(new RegExp(`globex|${PASSWORD}|127.0.0.1`))
})

it("carries every row when the policies are for the application's role alone, and leaves the policies as they were", async () => {
  const shop = await createShop(shopFor)
  await shop.stock('acme', 'row', 'rows')
  await shop.tenants.export('acme', shop.exported)
  await shop.tenants.import({ id: 'copy', ...shop.place('row', 'rows') }, shop.exported)
  expect(await shop.contents('copy')).toEqual(await shop.contents('acme'))
  expect(column(await shop.sql('rows', 'select polname from pg_policy'))).toEqual(['own', 'own', 'own'])

  await shop.sql('rows', 'create policy recent on orders as restrictive using (total > 1)')
  await expect(shop.tenants.export('acme', `${shop.exported}2`)).rejects.toThrow(/policy "recent".*table "orders"/)
})

it('does not write into a folder that holds anything, and leaves nothing of an export that was stopped', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'schema', 'schemas')
  const stop = new AbortController()
  const options = { signal: stop.signal, onProgress: ({ done }) => done === 1 && stop.abort(new Error('enough')) }
  await expect(shop.tenants.export('acme', shop.exported, options)).rejects.toThrow(/^enough$/)
  expect(existsSync(shop.exported)).toBe(false)

  mkdirSync(shop.exported)
  writeFileSync(join(shop.exported, 'manifest.json'), 'mine')
  await expect(shop.tenants.export('acme', shop.exported)).rejects.toThrow('is not an empty folder')
  await expect(shop.tenants.export('acme', join(shop.exported, 'manifest.json'))).rejects.toThrow('not an empty folder')
  expect(textIn(shop.exported)).toBe('mine')
})

it('does not export a tenant in the middle of a migration', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'schema', 'schemas')
  shop.addMigration('0001_steps', 'update orders set total = total * 100; commit; select 1 / 0')
  expect((await shop.tenancy.migrate()).ok).toBe(false)
  await expect(shop.tenants.export('acme', shop.exported)).rejects.toThrow('"0001_steps" is partly applied')
})

it('refuses a bad export by name, and makes no tenant', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'row', 'rows')
  await shop.tenants.export('acme', shop.exported)
  const orders = (folder) => join(folder, '0003-orders.copy.gz')
  const manifest = (folder) => join(folder, 'manifest.json')
  const injection = 'x"; drop table audit; --'
  const cases: [RegExp, (folder) => void][] = [
    [/no manifest.json/, (folder) => rmSync(manifest(folder))],
    [/manifest.json is cut short/, (folder) => truncateSync(manifest(folder), 200)],
    [/manifest.json was altered/, (f) => writeFileSync(manifest(f), JSON.stringify({ ...manifestIn(f), tables: [] }))],
    [/has format 2.*Upgrade/, (folder) => writeFileSync(manifest(folder), '{"format":2}')],
    [/larger than the limit of 24 MB/, (folder) => truncateSync(manifest(folder), 65 << 20)],
    [/limit of 20 levels/, (f) => writeFileSync(manifest(f), `{"format":1,"x":${'['.repeat(1e5)}${']'.repeat(1e5)}}`)],
    [/limit of 1,100,000 values/, (f) => writeFileSync(manifest(f), `{"format":1,"x":[${'{},'.repeat(1e6)}0]}`)],
    [
      /not valid at "tables.0"/,
      (f) => writeFileSync(manifest(f), JSON.stringify({ ...manifestIn(f), tables: Array(1e6).fill(0) })),
    ],
    [/more than the 2 rows that/, (f) => rewriteTable(f, 'orders', (text) => text.repeat(1e5))],
    [/more than the \d+ bytes that/, (f) => rewriteTable(f, 'orders', () => 'x'.repeat(1e6))],
    [
      /partition "p" has bounds that can't be read/,
      (f) =>
        reseal(f, (m) =>
          m.partitions.push({
            schema: null,
            name: 'p',
            parent: m.tables[0],
            bound: 'DEFAULT; drop table audit',
            key: null,
          }),
        ),
    ],
    [/"orders", is missing/, (folder) => rmSync(orders(folder))],
    [/"orders", is cut short/, (folder) => truncateSync(orders(folder), 20)],
    [/"orders", was altered/, (folder) => writeFileSync(orders(folder), readFileSync(orders(folder)).reverse())],
    [
      /"orders", is missing, or is not a plain file/,
      (folder) => {
        rmSync(orders(folder))
        symlinkSync(orders(shop.exported), orders(folder))
      },
    ],
    [/not valid at "tables.0.file"/, (f) => reseal(f, (m) => (m.tables[0].file = '../exported/0001-audit.copy.gz'))],
    [/not valid at "sequences.0.value"/, (f) => reseal(f, (m) => (m.sequences[0].value = '1); select (1'))],
    [/other migrations.*"0000_shop" has another text/, (f) => reseal(f, (m) => (m.migrations[0].hash = 'other'))],
    [
      /other migrations.*"0001_new" is not in/,
      (f) => reseal(f, (m) => m.migrations.push({ tag: '0001_new', hash: 'x' })),
    ],
    [/don't make the table "x\\"; drop/, (f) => reseal(f, (m) => (m.tables[0].name = injection))],
    [
      /"audit" has a column that the migrations don't/,
      (f) => reseal(f, (m) => (m.tables[0].columns[1].name = injection)),
    ],
    [
      /"orders" did not arrive as it was sent/,
      (f) => rewriteTable(f, 'orders', (text) => text.replace('1.00', '7.00')),
    ],
    [/"audit"/, (folder) => rewriteTable(folder, 'audit', (text) => text.replace('acme', 'ecma'))],
  ]
  for (const [index, [message, spoil]] of cases.entries()) {
    const folder = join(shop.folder, `bad${index}`)
    cpSync(shop.exported, folder, { recursive: true })
    spoil(folder)
    for (const place of [shop.place('row', 'rows'), shop.place('schema', 'rows')]) {
      const imported = shop.tenants.import({ id: 'copy', ...place }, folder)
      await expect(imported).rejects.toMatchObject({
        code: 'PROVISIONING_FAILED',
        message: expect.stringMatching(message),
      })
    }
  }
  const lastBad = join(shop.folder, `bad${cases.length - 1}`)
  await expect(shop.tenants.import({ id: 'copy', ...shop.place('database', 'copy') }, lastBad)).rejects.toThrow(
    '"audit"',
  )

  expect(await shop.tenants.get('copy')).toBeUndefined()
  expect(await hasDatabase(shop.name('copy'))).toBe(false)
  expect(await shop.sql('rows', `select from pg_namespace where nspname = 'tenant_copy'`)).toEqual([])
  expect(column(await shop.sql('rows', 'select tenant_id from audit'))).toEqual(['acme', 'acme'])
})
