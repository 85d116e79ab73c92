import { spawnSync } from 'node:child_process'
import { expect, it } from 'vitest'
import { command, json, paste } from '../../cli/command.js'
import { useTenantry } from '../../cli/tenantry.js'
import { asSuperuser, column, hasDatabase, PASSWORD, relay } from '../deployment.js'
import { firstTier } from '../tiers.js'
import { findings, flagsOf, killedAt, killedMoveMatrices, ORDER } from './commands-matrices.js'
import { at, createShop, ISOLATIONS } from './shop.js'

const tenantry = useTenantry()

it('exports, imports, clones and moves, for a person and for a script', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'row', 'rows')
  const schema = flagsOf(shop.place('schema', 'schemas'))
  const own = flagsOf(shop.place('database', 'own'))
  const said = async (...args) => (await command(shop, args)).stdout

  expect(await said('export', 'acme', 'out')).toBe('Exported 5 rows of acme to out.\n')
  expect(await said('import', 'one', 'out', ...schema)).toBe('Created one (schema isolation) with 5 rows.\n')
  const cloned = await json(shop, ['clone', 'acme', 'two', '--name', 'Two', ...schema])
  expect(cloned).toMatchObject({ code: 0, ok: true, rows: 5, tenant: { id: 'two', name: 'Two' } })
  expect(await said('move', 'acme', ...own, '--dry-run')).toMatch(/would copy 5 rows in about \d/)
  expect(await hasDatabase(shop.name('own'))).toBe(false)
  const moved = await json(shop, ['move', 'acme', ...own])
  expect(moved).toEqual({ code: 0, ok: true, dryRun: false, rows: 5, heldMs: expect.any(Number), warnings: [] })

  const again = await json(shop, ['export', 'acme', 'out'])
  expect(again).toMatchObject({ code: 1, ok: false, error: { code: 'PROVISIONING_FAILED' } })
  const misspelt = await command(shop, ['move', 'acme', '--database', shop.url('own')])
  expect(misspelt).toMatchObject({ code: 2, stderr: expect.not.stringContaining(PASSWORD) })
  await shop.tenancy.reload()
  for (const id of ['one', 'two']) expect(await shop.contents(id)).toEqual(await shop.contents('acme'))
}, 120_000)

const hasScript = spawnSync('script', ['--version']).stdout?.includes('util-linux')

it.skipIf(!hasScript)(
  'draws a bar on a terminal, and takes it away before the result',
  async () => {
    const shop = await createShop()
    await shop.stock('acme', 'row', 'rows')
    const line = `'${process.execPath}' '${tenantry.main}' export acme out`
    const { stdout } = await tenantry.start(shop.folder, 'script', ['-qec', line, '/dev/null'], { TERM: 'xterm' })
    expect(stdout).toMatch(/\[#+\] 3\/3, 0\.0 MB {2}orders/)
    expect(stdout).toContain('\r\x1b[KExported 5 rows')
  },
  60_000,
)

it("lists old copies and removed tenants' data, each with a command that drops it and nothing else", async () => {
  const shop = await createShop()
  await shop.stock('stays', 'row', 'row')
  for (const isolation of ISOLATIONS) {
    await shop.stock(`moved-${isolation}`, isolation, isolation)
    await shop.tenants.move(`moved-${isolation}`, shop.place('schema', 'new'))
    await shop.stock(`removed-${isolation}`, isolation, isolation === 'database' ? 'removed' : isolation)
    await shop.tenants.remove(`removed-${isolation}`)
  }
  const found = await findings(shop)
  expect(found.map(({ severity, tenants }) => `${severity} ${tenants}`).sort()).toEqual(
    ['moved', 'removed'].flatMap((how) => ISOLATIONS.map((isolation) => `warning ${how}-${isolation}`)).sort(),
  )
  const inUse = found.find(({ tenants }) => tenants[0] === 'moved-row').fix.replaceAll('moved-row', 'stays')
  expect(await paste(shop, inUse)).toMatchObject({ code: 1, stderr: expect.stringContaining('nothing was dropped') })
  expect(await paste(shop, found[0].fix.replace(/ --confirm.*/, ''))).toMatchObject({ code: 2 })

  for (const { fix } of found) expect(await paste(shop, fix)).toMatchObject({ code: 0, stderr: '' })
  expect(await findings(shop)).toEqual([])
  const owned = `select datname || coalesce(shobj_description(oid, 'pg_database'), '') from pg_database where datdba = '${shop.owner.name}'::regrole order by 1`
  expect(column(await asSuperuser('postgres', owned))).toEqual(['new', 'row', 'schema'].map(shop.name))
  expect(await shop.sql('schema', `select from pg_namespace where nspname ~ '^tenant_'`)).toEqual([])
  expect(column(await shop.sql('row', 'select tenant_id from customers'))).toEqual(['stays'])
  const write = (id) =>
    shop.sql('row', `set tenantry.tenant_id = '${id}'; insert into customers (name) values ('stale')`)
  await expect(write('moved-row')).rejects.toMatchObject({ code: 'TN001' })
  await write('stays')
  for (const isolation of ISOLATIONS) expect(await shop.contents(`moved-${isolation}`)).toHaveLength(5)
}, 180_000)

it('lists an old copy on a server that no tenant uses any more', async () => {
  const shop = await createShop()
  const elsewhere = await relay()
  const [connectionString, adminConnectionString] = [shop.url('old', shop.app), shop.url('old')].map(elsewhere)
  await shop.stock('acme', 'row', 'old', { connectionString, adminConnectionString })
  await shop.tenants.move('acme', shop.place('database', 'new'))
  // Under its other name the server would give the copy away by itself.
  await shop.sql('old', `comment on database ${shop.name('old')} is null`)

  const [{ fix }, ...others] = await findings(shop)
  expect(others).toEqual([])
  expect(await paste(shop, fix, { OLD_DATABASE_URL: adminConnectionString })).toMatchObject({ code: 0 })
  expect(await shop.sql('old', 'table customers')).toEqual([])
  expect(await findings(shop)).toEqual([])
}, 120_000)

it('tells of a tenant that a killed move left fenced, with the commands that undo the move', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'row', 'old')
  await killedAt(shop, 'switch', shop.place('database', 'new'))
  const found = await findings(shop)
  expect(found.map(({ severity, check }) => `${severity} ${check}`)).toEqual(['error move', 'warning leftovers'])
  for (const { fix } of found) expect(await paste(shop, fix)).toMatchObject({ code: 0 })
  expect(await findings(shop)).toEqual([])
  expect(await hasDatabase(shop.name('new'))).toBe(false)

  // The copy of a move that is running looks the same, and must not be dropped.
  const onProgress = at('switch', () => paste(shop, found[1].fix))
  await shop.tenancy.reload()
  await shop.run('acme', ORDER(3))
  await shop.tenants.move('acme', shop.place('database', 'new'), { onProgress })
  expect(await onProgress.outcome()).toMatchObject({ code: 1, stderr: expect.stringContaining('is running') })
  expect(await shop.contents('acme')).toHaveLength(7)
}, 120_000)

killedMoveMatrices(firstTier)
