import { fork } from 'node:child_process'
import { once } from 'node:events'
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, it, onTestFinished, vi } from 'vitest'
import { configOf, makeTenancy } from '../support/app.js'
import { bundled } from '../support/bundle.js'
import { useTimings } from '../support/timings.js'

function tenantsFile() {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'tenantry-lock-')))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const path = join(folder, 'tenants.json')
  writeFileSync(path, JSON.stringify(configOf()))
  return path
}

const backdate = (path) => utimesSync(path, new Date(), new Date(Date.now() - 11_000))
/** The lock as release 0.1 takes it. */
const lockAsRelease = async (path) =>
  (await import('proper-lockfile')).default.lock(path, { realpath: false, stale: 10_000, onCompromised() {} })
const lock = async (path) => (await import('../../src/stores/file/lock.js')).lock(path)

it('drains on SIGTERM after a write to the file, and installs no signal handler', { timeout: 90_000 }, async () => {
  const script = bundled(new URL('draining-app.ts', import.meta.url))
  const child = fork(script, [tenantsFile()], { execArgv: [] })
  onTestFinished(() => void child.kill('SIGKILL'))
  const exited = once(child, 'exit')
  const [{ port, added }] = await once(child, 'message')
  const body = fetch(`http://127.0.0.1:${port}`, { headers: { 'x-tenant-id': 'acme' } }).then(
    (response) => response.text(),
    () => 'cut off',
  )
  await once(child, 'message')
  child.kill('SIGTERM')
  expect({ body: await body, exit: await exited, added }).toEqual({ body: 'Renamed', exit: [0, null], added: [] })
})

it('writes nothing while a process of release 0.1 has the lock, and gives up only after its wait', async () => {
  useTimings({ fileLockWaitMs: 200 })
  const path = tenantsFile()
  const before = readFileSync(path, 'utf8')
  const tenancy = makeTenancy({ config: path })
  await tenancy.start()
  const unlock = await lockAsRelease(path)
  const start = performance.now()
  await expect(tenancy.tenants.update('acme', { name: 'Ours' })).rejects.toThrow('is locked by another process')
  expect(performance.now() - start).toBeGreaterThanOrEqual(200)
  expect(readFileSync(path, 'utf8')).toBe(before)
  await unlock()
})

it('waits for a process of release 0.1 that is writing the file', async () => {
  const path = tenantsFile()
  const unlock = await lockAsRelease(path)
  const tenancy = makeTenancy({ config: path })
  await tenancy.start()
  const updated = tenancy.tenants.update('acme', { name: 'Ours' })
  expect(await Promise.race([updated, sleep(300, 'waiting')])).toBe('waiting')
  writeFileSync(path, JSON.stringify(configOf([{ id: 'acme' }, { id: 'theirs' }])))
  await unlock()
  await updated
  expect(JSON.parse(readFileSync(path, 'utf8')).tenants).toEqual([{ id: 'acme', name: 'Ours' }, { id: 'theirs' }])
  expect(existsSync(`${path}.lock`)).toBe(false)
})

it('keeps a process of release 0.1 out, and keeps its lock fresh meanwhile', async () => {
  const path = tenantsFile()
  const unlock = await lock(path)
  const takenAt = statSync(`${path}.lock`).mtimeMs
  await vi.waitUntil(() => statSync(`${path}.lock`).mtimeMs > takenAt, 9000)
  await expect(lockAsRelease(path)).rejects.toMatchObject({ code: 'ELOCKED' })
  await unlock()
  await (await lockAsRelease(path))()
})

it('takes over the lock of a process that died', async () => {
  const path = tenantsFile()
  mkdirSync(`${path}.lock`)
  backdate(`${path}.lock`)
  expect(await makeTenancy({ config: path }).tenants.update('acme', { name: 'Ours' })).toMatchObject({ name: 'Ours' })
})

it('leaves alone a lock that another process took over while this one stalled', async () => {
  const path = tenantsFile()
  const unlock = await lock(path)
  backdate(`${path}.lock`)
  await sleep(20)
  const unlockTheirs = await lockAsRelease(path)
  await unlock()
  expect(existsSync(`${path}.lock`)).toBe(true)
  await unlockTheirs()
})
