import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { setImmediate } from 'node:timers/promises'
import { afterEach, expect, it, onTestFinished, vi } from 'vitest'
import { checkText } from '../../src/config/checks/check-text.js'
import { runAtOnce } from '../../src/config/pausable.js'
import { openDirectory } from '../../src/stores/open-directory.js'
import { seededRandom } from '../support/random.js'

const defaults = { connectionString: 'postgres://app@db.test/app_{id}' }
const fileOf = (tenants, rest = {}) => JSON.stringify({ defaults, tenants, ...rest }, null, 2)
const many = (count) => Array.from({ length: count }, (_, i) => ({ id: `t${i}`, hosts: [`t${i}.test`] }))

afterEach(() => vi.unstubAllEnvs())

async function open(text) {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-reload-'))
  const path = join(folder, 'tenants.json')
  writeFileSync(path, text)
  const changes = []
  const onChange = (id) => changes.push(id)
  const directory = await openDirectory({ config: path, log: { warn() {} }, onChange, watch: false })
  onTestFinished(async () => {
    await directory.close()
    rmSync(folder, { recursive: true })
  })
  const reload = (next) => {
    writeFileSync(path, next)
    changes.length = 0
    return directory.reload()
  }
  return { path, directory, changes, reload }
}

/** What the parser and the checks make of the text when they get it in one piece. */
function readWhole(text, path) {
  try {
    const { tenants } = runAtOnce(checkText(text, [], path, { folder: dirname(path), hasStore: false }))
    return { records: [...tenants.records.values()] }
  } catch (error) {
    return { message: error.message }
  }
}

it.for([1, 2, 3])('agrees with a whole reading after each of many random edits (seed %i)', async (seed) => {
  const { below, pick } = seededRandom('reload', seed)
  const name = () => pick(['a', 'b', 'c', 'd', 'e', 'f', 'g', 'h', 'A'])
  const tenant = () => ({
    id: name(),
    ...pick([
      {},
      { hosts: [`${name()}.test`] },
      { hosts: [`${name()}.example.com`] },
      { connectionString: `postgres://app@db.test/app_${name()}` },
      { connectionString: 'postgres://app@db.test/shared', isolation: 'row', tenantValue: name() },
      { name: pick(['}', '"]', '\\', '/* {', '// "']), settings: { tenants: [{ id: 'inner' }] } },
      { status: pick(['suspended', 'asleep']) },
    ]),
  })
  const edits = [
    (list) => list.toSpliced(below(list.length + 1), 0, tenant()),
    (list) => list.toSpliced(below(list.length), 1, tenant()),
    (list) => list.toSpliced(below(list.length), 1),
    (list) => list.toReversed(),
    (list) => list.map((each, i) => ({ ...each, hosts: list.at(i - 1).hosts })),
  ]
  const noise = [',', '"', '{', '}', ']', '7,', '/* } */', '// ]\n', '\r\n', '"id": "z",', '/*', '\\']

  let tenants = [{ id: 'a' }, { id: 'b' }]
  const { path, directory, changes, reload } = await open(fileOf(tenants))
  const outcomes = { applied: 0, refused: 0 }
  for (let round = 0; round < 150; round++) {
    const edited = pick(edits)(tenants)
    const identify = { domains: ['example.com'], ...(round % 50 > 40 && { default: 'a' }) }
    let text = JSON.stringify({ identify, defaults, tenants: edited }, null, round % 80 < 40 ? 2 : 0)
    if (below(3) === 0) {
      const at = pick([...text.matchAll(/[,{}[\]]/g)]).index + below(2)
      text = text.slice(0, at) + pick(noise) + text.slice(at + below(2))
    }
    const before = await directory.list()
    const { records = before, message } = readWhole(text, path)

    expect(await reload(text).catch((error) => error.message), text).toBe(message)
    const after = await directory.list()
    expect(after, text).toEqual(records)
    const hosts = [...'abcdefgh'].map((label) => `${label}.test`)
    expect(hosts.map(directory.byHost)).toEqual(hosts.map((host) => after.find((one) => one.hosts.includes(host))))
    const differing = before.filter((old) => !records.some((now) => JSON.stringify(now) === JSON.stringify(old)))
    expect(changes.toSorted(), text).toEqual(differing.map(({ id }) => id).sort())
    expect(before.filter((old) => !after.includes(old))).toEqual(differing)
    outcomes[message ? 'refused' : 'applied']++
    if (!message) tenants = edited
  }
  expect(Math.min(outcomes.applied, outcomes.refused)).toBeGreaterThan(30)
})

it('checks only the tenant that changed, and so keeps the index of all the others', async () => {
  const tenants = many(1000)
  const { directory, changes, reload } = await open(fileOf(tenants))
  const { index } = directory.neighbours()
  await reload(fileOf(tenants.with(7, { id: 't7', name: 'Renamed' })))
  expect(directory.neighbours().index).toBe(index)
  expect([changes, directory.byId('t7').name, directory.byHost('t7.test')]).toEqual([['t7'], 'Renamed', undefined])
})

it('notices a variable that changed under a tenant whose text did not', async () => {
  vi.stubEnv('RELOADED_NAME', 'Before')
  const text = fileOf([{ id: 'acme', name: '${RELOADED_NAME}' }, { id: 'globex' }])
  const { directory, changes, reload } = await open(text)
  vi.stubEnv('RELOADED_NAME', 'After')
  await reload(text)
  expect([changes, directory.byId('acme').name]).toEqual([['acme'], 'After'])
})

it('serves the old tenants while a change to all of them is checked, and then swaps them at once', async () => {
  const tenants = many(3000)
  const { directory, reload } = await open(fileOf(tenants))
  const seen = new Set()
  const look = () => seen.add(`${directory.byId('t0').status} ${directory.byId('t2999').status}`)
  const timer = setInterval(look)
  await reload(fileOf(tenants, { defaults: { ...defaults, status: 'suspended' } })).finally(() => clearInterval(timer))
  look()
  expect([...seen]).toEqual(['active active', 'suspended suspended'])
})

it("checks a store's tenants again only when the config or a variable has changed", async () => {
  vi.stubEnv('RELOADED_SERVER', 'one.test')
  const acme = { id: 'acme', connectionString: 'postgres://app@${RELOADED_SERVER}/acme' }
  const store = { byId: () => acme, byHost: () => undefined, list: () => [acme] }
  const directory = await openDirectory({ config: {}, store, log: console, onChange() {}, watch: false })
  onTestFinished(() => directory.close())
  const { index } = directory.neighbours()
  await directory.reload()
  expect(directory.neighbours().index).toBe(index)
  vi.stubEnv('RELOADED_SERVER', 'two.test')
  await directory.reload()
  expect((await directory.byId('acme')).connectionString).toBe('postgres://app@two.test/acme')
})

it('goes on serving while a config object is checked again', async () => {
  const config = { defaults, tenants: many(3000) }
  const directory = await openDirectory({ config, log: console, onChange() {}, watch: false })
  onTestFinished(() => directory.close())
  config.defaults = { ...defaults, status: 'suspended' }
  const reloaded = directory.reload()
  await setImmediate()
  expect(directory.byId('t0').status).toBe('active')
  await reloaded
  expect(directory.byId('t0').status).toBe('suspended')
})

it("goes on serving while a store's tenants are checked under new defaults, and loses no change made meanwhile", async () => {
  const tenants = new Map(many(5000).map((tenant) => [tenant.id, tenant]))
  let tell: (id: string) => void
  const store = {
    byId: (id) => tenants.get(id),
    byHost: () => undefined,
    list: () => [...tenants.values()],
    watch(changed) {
      tell = changed
      return () => {}
    },
  }
  const config = { defaults }
  const changes = []
  const onChange = (id, record) => ['t0', 't1', 't2'].includes(id) && changes.push([id, record?.status, record?.hosts])
  const directory = await openDirectory({ config, store, log: console, onChange })
  onTestFinished(() => directory.close())

  config.defaults = { ...defaults, status: 'suspended' }
  const reloaded = directory.reload()
  await setImmediate()
  // These have been checked under the new defaults already.
  tenants.delete('t0')
  tenants.set('t1', { id: 't1', hosts: ['t0.test'] })
  for (const id of ['t0', 't1']) tell(id)
  await reloaded
  expect(changes.toSorted(([a], [b]) => a.localeCompare(b))).toEqual([
    ['t0', undefined, undefined],
    ['t1', 'active', ['t0.test']],
    ['t1', 'suspended', ['t0.test']],
    ['t2', 'suspended', ['t2.test']],
  ])
  const { index } = directory.neighbours()
  expect([index.records.size, index.hosts.get('t0.test').id, index.hosts.has('t1.test')]).toEqual([4999, 't1', false])
})
