import { readFileSync, writeFileSync } from 'node:fs'
import {
  chmod,
  lstat,
  mkdir,
  readdir,
  readFile,
  rename,
  rm,
  stat,
  symlink,
  truncate,
  writeFile,
} from 'node:fs/promises'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { createTenancy } from 'fastify-tenantry'
import { describe, expect, it, onTestFinished } from 'vitest'
import { base, eventually, open, provisioned, startCreate, tenantsFile } from './fixtures.js'

const named = (name, more) => JSON.stringify({ ...base, tenants: [{ id: 'a', name }, { id: 'b' }], ...more })

describe('a watched file', () => {
  it.each([
    ['in place', ({ path }, text) => writeFile(path, text)],
    ['by rename', ({ path }, text) => writeFile(`${path}.new`, text).then(() => rename(`${path}.new`, path))],
  ])('is followed when it is saved %s', async (_, save) => {
    const file = await tenantsFile(named('0'))
    const { directory, changes } = await open({ config: file.path })
    const b = directory.byId('b')
    for (const name of ['1', '2']) {
      await save(file, named(name))
      await eventually(() => expect(directory.byId('a').name).toBe(name))
    }
    expect(changes.map(([id]) => id)).toEqual(['a', 'a'])
    expect(directory.byId('b')).toBe(b)
  })

  it('is followed through a Kubernetes-style symlink swap, with paths relative to the link', async () => {
    const { folder, path } = await tenantsFile('')
    const publish = async (version) => {
      await mkdir(join(folder, version))
      await writeFile(join(folder, version, 'tenants.json'), named(version, { migrations: './drizzle' }))
      await symlink(version, join(folder, '..new'))
      await rename(join(folder, '..new'), join(folder, '..data'))
    }
    await publish('v1')
    await rm(path)
    await symlink('..data/tenants.json', path)
    const { directory } = await open({ config: pathToFileURL(path) })
    await publish('v2')
    await eventually(() => expect(directory.byId('a').name).toBe('v2'))
    expect(directory.deployment.migrations).toBe(join(folder, 'drizzle'))
  })

  it('keeps the last good state while it is empty, half-written or gone, and says why once', async () => {
    const { path } = await tenantsFile(named('good'))
    const { directory, changes, logged } = await open({ config: path })
    for (const [damage, why] of [
      [() => writeFile(path, ''), /is empty/],
      [() => writeFile(path, named('half').slice(0, -2)), /ends too early/],
      [() => rm(path), /does not exist/],
    ]) {
      await damage()
      await eventually(() => expect(logged.error.at(-1)).toMatch(why))
      await expect(directory.reload()).rejects.toThrow(why)
    }
    expect([directory.byId('a').name, changes, logged.error.length]).toEqual(['good', [], 3])
    await writeFile(path, named('mended'))
    await eventually(() => expect(directory.byId('a').name).toBe('mended'))
  })

  it('reaches a tenancy', async () => {
    const { path } = await tenantsFile(named('before'))
    const tenancy = createTenancy({ config: path })
    onTestFinished(() => tenancy.close())
    await tenancy.start()
    const name = () => tenancy.run('a', (scope) => scope.cradle.tenant.name)
    expect(await name()).toBe('before')
    await writeFile(path, named('after'))
    await eventually(async () => expect(await name()).toBe('after'))
  })
})

describe('a reload', () => {
  it('applies identify and defaults, and warns that pool and cache need a restart', async () => {
    const { path } = await tenantsFile(named('a'))
    const { directory, changes, logged } = await open({ config: path, watch: false })
    const identify = { header: 'X-Tenant' }
    const defaults = { ...base.defaults, settings: { plan: 'pro' } }
    await writeFile(path, named('a', { identify, defaults, pool: { maxConnections: 1 }, cache: { maxTenants: 1 } }))
    await directory.reload()
    expect(directory.deployment).toMatchObject({
      identify: { header: 'x-tenant' },
      pool: { acquireTimeoutMs: 5000 },
      cache: { maxTenants: 1000 },
    })
    expect(changes.map(([id, { settings }]) => [id, settings.plan])).toEqual([
      ['a', 'pro'],
      ['b', 'pro'],
    ])
    expect(logged.warn).toEqual([expect.stringContaining('"pool" and "cache" needs a restart')])
  })

  it('has swapped every tenant when it announces the first, and goes on past a listener that throws', async () => {
    const { path } = await tenantsFile(named('a'))
    const seen = []
    const onChange = (id) => {
      seen.push([id, directory.byId('b')])
      throw new Error('listener')
    }
    const { directory } = await open({ config: path, watch: false, onChange })
    await writeFile(path, JSON.stringify({ ...base, tenants: [{ id: 'a', name: 'new' }, { id: 'c' }] }))
    await directory.reload()
    expect(seen).toEqual([
      ['a', undefined],
      ['b', undefined],
    ])
  })

  it('keeps the tenants when the file turns to a catalog', async () => {
    const { path } = await tenantsFile(named('a'))
    const { directory } = await open({ config: path, watch: false })
    await writeFile(path, JSON.stringify({ catalog: { connectionString: 'postgres://app@db.test/catalog' } }))
    await expect(directory.reload()).rejects.toThrow(/needs a restart/)
    expect(await directory.list()).toHaveLength(2)
  })

  it('refuses a file over 64 MB', async () => {
    const { path } = await tenantsFile('')
    await truncate(path, 64 * 1024 * 1024 + 1)
    await expect(open({ config: path })).rejects.toThrow(/larger than 64 MB/)
  })
})

describe('writing the file', () => {
  const before = `{
  // Where everyone lives
  "defaults": { "connectionString": "\${SERVER:-postgres://app@db}/app_{id}" },
  "tenants": [
    // The first customer
    { "id": "\${FIRST:-acme}", "name": "Acme" }, // since 2020
    { "id": "gone" },
    {
      "id": "globex",
      "status": "suspended", /* unpaid */
      "settings": { "key": "\${KEY:-none}" } // from the vault
    } // last
  ]
}
`
  const after = `{
  // Where everyone lives
  "defaults": { "connectionString": "\${SERVER:-postgres://app@db}/app_{id}" },
  "tenants": [
    // The first customer
    { "id": "\${FIRST:-acme}", "name": "Acme", "status": "suspended" }, // since 2020
    {
      "id": "globex",
      /* unpaid */
      "settings": { "key": "\${KEY:-none}", "plan": "pro" }, // from the vault
      "limits": { "connections": 2 }
    }, // last
    { "id": "new", "name": "$\${KEY} ü" }
  ]
}
`

  it.each([
    ['UTF-8', (text) => Buffer.from(text)],
    ['UTF-16 with CRLF', (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ])('keeps its comments, variables, mode, symlink and %s', async (_, bytesOf) => {
    const { folder, path } = await tenantsFile(bytesOf(before))
    const link = join(folder, 'link.json')
    await symlink(path, link)
    await chmod(path, 0o640)
    const { directory } = await open({ config: link })
    await directory.update('acme', { status: 'suspended' })
    await directory.update('globex', { status: null, settings: { plan: 'pro' }, limits: { connections: 2 } })
    await directory.remove('gone')
    await directory.create({ name: '${KEY} ü', id: 'New' }, provisioned)
    expect((await readFile(path)).toString('latin1')).toBe(bytesOf(after).toString('latin1'))
    expect((await stat(path)).mode & 0o777).toBe(0o640)
    expect((await lstat(link)).isSymbolicLink()).toBe(true)
    expect((await readdir(folder)).sort()).toEqual(['link.json', 'tenants.json'])
  })

  it('keeps an edit that was made by hand during provisioning', async () => {
    const { path } = await tenantsFile(named('old'))
    const { directory } = await open({ config: path, watch: false })
    const creating = await startCreate(directory, { id: 'c' })
    await writeFile(path, named('by hand'))
    await creating.finish()
    expect(JSON.parse(await readFile(path, 'utf8')).tenants).toEqual([
      { id: 'a', name: 'by hand' },
      { id: 'b' },
      { id: 'c' },
    ])
  })

  it('keeps an edit that was made by hand between its reading and its writing', async () => {
    const { path } = await tenantsFile(named('old'))
    // The first edit is announced while the file is locked and already read.
    const onChange = (_, record) => record.name === 'first' && writeFileSync(path, named('second'))
    const { directory } = await open({ config: path, watch: false, onChange })
    await writeFile(path, named('first'))
    await directory.update('b', { name: 'B' })
    expect(JSON.parse(readFileSync(path, 'utf8')).tenants.map(({ name }) => name)).toEqual(['second', 'B'])
  })

  it('leaves a broken file as it is', async () => {
    const { path } = await tenantsFile(named('a'))
    const { directory } = await open({ config: path, watch: false })
    await writeFile(path, '{ "tenants": [')
    await expect(directory.update('a', { name: 'x' })).rejects.toThrow(/ends too early/)
    expect(await readFile(path, 'utf8')).toBe('{ "tenants": [')
  })

  it('does not remove the default tenant', async () => {
    const { path } = await tenantsFile(named('a', { identify: { default: 'a' } }))
    await expect((await open({ config: path })).directory.remove('a')).rejects.toThrow(/identify.default names it/)
  })
})
