import { execFile, spawnSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { promisify } from 'node:util'
import { expect, it } from 'vitest'
import { command, json, paste } from '../../cli/command.js'
import { useTenantry } from '../../cli/tenantry.js'
import { bundled } from '../../support/bundle.js'
import { asSuperuser, asTenant, column, hasDatabase, PASSWORD, relay } from '../deployment.js'
import { at, createShop, ISOLATIONS } from './shop.js'

const tenantry = useTenantry()
const ORDER = (total) => `insert into orders (customer, total) select id, ${total} from customers`

const flagsOf = ({ isolation, connectionString, adminConnectionString }) => [
  ...['--isolation', isolation, '--connection-string', connectionString],
  ...['--admin-connection-string', adminConnectionString],
]

const findings = async (shop) =>
  (await json(shop, ['doctor'])).findings.filter(({ check }) => ['leftovers', 'move'].includes(check))

/** Moves acme in a process of its own, which is killed as the step begins. */
async function killedAt(shop, step, place) {
  const script = bundled(new URL('./killed-move.ts', import.meta.url))
  const ended = promisify(execFile)(process.execPath, [script, shop.config, JSON.stringify(place), step])
  await expect(ended).rejects.toMatchObject({ signal: 'SIGKILL' })
  await shop.tenancy.reload()
}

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
  expect(await said('move', 'acme', ...own, '--dry-run')).toMatch(/would copy 5 rows, and hold requests for about \d/)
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
  expect(await shop.sql('row', `select from pg_trigger where tgname ~ 'tenantry'`)).toEqual([])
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

it('has the tenant in exactly one place when the mover is killed at any step, and the same command finishes', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'database', 'database')
  const steps = ['build', 'hold', 'fence', 'copy', 'compare', 'switch', 'release']
  const expected = [1, 2]
  for (const [index, step] of steps.entries()) {
    // From the third on, each goes back to an old copy.
    const [from, to] = [index, index + 1].map((stop) => ISOLATIONS[stop % 3])
    const place = shop.place(to, to)
    await killedAt(shop, step, place)
    expect((await shop.tenants.get('acme')).isolation).toBe(step === 'release' ? to : from)

    expect(await json(shop, ['move', 'acme', ...flagsOf(place)]), step).toMatchObject({ code: 0 })
    await shop.tenancy.reload()
    expect((await shop.tenants.get('acme')).isolation).toBe(to)
    expected.push(index + 3)
    await shop.run('acme', ORDER(index + 3))
    expect(column(await shop.run('acme', 'select total::int from orders order by 1'))).toEqual(expected)
    const atOldPlace = `set tenantry.tenant_id = 'acme'; set search_path = tenant_acme, public; ${ORDER(0)}`
    await expect(shop.sql(from, atOldPlace)).rejects.toMatchObject({ code: 'TN001' })
  }
}, 240_000)

it.each(ISOLATIONS)(
  'keeps the writes since a switch from %s isolation when the mover was killed there and the record is restored',
  async (isolation) => {
    const shop = await createShop()
    await shop.stock('acme', isolation, 'old')
    const backup = readFileSync(shop.config)
    const place = shop.place('database', 'new')
    await killedAt(shop, 'release', place)
    await shop.run('acme', ORDER(3))
    writeFileSync(shop.config, backup)
    await shop.tenancy.reload()

    await expect(shop.tenants.move('acme', {})).rejects.toThrow('leads to an old, fenced copy')
    const [move, newest] = await findings(shop)
    expect(move).toMatchObject({ severity: 'error', fix: expect.stringContaining('same move') })
    expect(await paste(shop, newest.fix)).toMatchObject({ code: 1, stderr: expect.stringContaining('an old copy') })
    expect(await shop.tenants.move('acme', place)).toMatchObject({ rows: 0 })
    expect(column(await shop.run('acme', 'select total::int from orders order by 1'))).toEqual([1, 2, 3])

    writeFileSync(shop.config, backup)
    const restarted = await shop.open()
    await expect(asTenant(restarted, 'acme', 'table orders')).rejects.toMatchObject({ code: 'TENANT_UNAVAILABLE' })
  },
  120_000,
)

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
