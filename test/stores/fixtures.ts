import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import postgres from 'postgres'
import { onTestFinished, vi } from 'vitest'
import { openDirectory } from '../../src/stores/open-directory.js'

export const SERVER = 'postgres://app:s3cr3t@db.test'
export const base = { identify: { domains: ['example.com'] }, defaults: { connectionString: `${SERVER}/app_{id}` } }

export const provisioned = async () => {}
export const eventually = (assertion) => vi.waitFor(assertion, { timeout: 20_000, interval: 20 })

/** A directory that closes with the test, with what it announced and logged. */
export async function open(options) {
  const changes = []
  const logged = { info: [], warn: [], error: [] }
  const method = (level) => (details, message) =>
    logged[level].push(`${message ?? details} ${details.err?.message ?? ''}`)
  const log = { info: method('info'), warn: method('warn'), error: method('error') }
  const directory = await openDirectory({ log, onChange: (id, record) => changes.push([id, record]), ...options })
  onTestFinished(() => directory.close())
  return { directory, changes, logged }
}

export async function tenantsFile(content) {
  const folder = await mkdtemp(join(tmpdir(), 'tenantry-'))
  onTestFinished(() => rm(folder, { recursive: true, force: true }))
  const path = join(folder, 'tenants.json')
  await writeFile(path, typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content))
  return { folder, path }
}

export function connect(url) {
  const sql = postgres(url, { max: 1, onnotice() {} })
  onTestFinished(() => sql.end({ timeout: 0 }))
  return sql
}

/** A store as a user would write it, over a Map. */
export function mapStore(tenants = []) {
  const rows = new Map(tenants.map((tenant) => [tenant.id, tenant]))
  return {
    rows,
    byId: vi.fn(async (id) => rows.get(id)),
    byHost: vi.fn(async (host) => [...rows.values()].find(({ hosts }) => hosts?.includes(host)) ?? null),
    list: vi.fn(async () => [...rows.values()]),
    create: async (tenant) => rows.set(tenant.id, tenant),
    update: async (tenant) => rows.set(tenant.id, tenant),
    remove: async (id) => rows.delete(id),
  }
}

export function gate() {
  let open
  const opened = new Promise((resolve) => {
    open = resolve
  })
  return { open, opened }
}

/** Starts a create, and resolves when it is provisioning. `finish` lets it go on. */
export async function startCreate(directory, tenant) {
  const [started, finished] = [gate(), gate()]
  const created = directory.create(tenant, () => {
    started.open()
    return finished.opened
  })
  await Promise.race([started.opened, created])
  return {
    finish() {
      finished.open()
      return created
    },
  }
}
