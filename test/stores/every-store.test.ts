import { afterEach, describe, expect, it, vi } from 'vitest'
import { createDatabase } from '../support/postgres.js'
import { base, connect, mapStore, open, provisioned, SERVER, startCreate, tenantsFile } from './fixtures.js'

let catalog
const stores = {
  'the file': async () => ({ config: (await tenantsFile({ ...base, tenants: [] })).path }),
  'an object': async () => ({ config: Object.freeze({ ...base, tenants: Object.freeze([]) }) }),
  'the catalog': async () => {
    catalog ??= await createDatabase('catalog')
    await connect(catalog.url)`drop schema if exists tenantry cascade`
    return { config: { ...base, catalog: { connectionString: catalog.url } } }
  },
  "a user's store": async () => ({ config: base, store: mapStore() }),
}

const refused = (message) => ({ code: 'CONFIG_INVALID', message: expect.stringMatching(message) })

afterEach(() => vi.unstubAllEnvs())

describe.each(Object.keys(stores))('%s', (kind) => {
  async function withTwo() {
    const opened = await open(await stores[kind]())
    const acme = await opened.directory.create(
      { id: ' ACME', hosts: ['shop.test'], settings: { a: 1, b: 2 } },
      provisioned,
    )
    const globex = await opened.directory.create({ id: 'globex' }, provisioned)
    return { ...opened, acme, globex }
  }

  it('finds a tenant by id and by host with no promise, and lists all in their order', async () => {
    const { directory, acme, globex, changes } = await withTwo()
    expect(acme).toMatchObject({ id: 'acme', connectionString: `${SERVER}/app_acme` })
    expect(directory.byId('acme')).toBe(acme)
    expect(directory.byHost('shop.test')).toBe(acme)
    expect(await directory.byId('constructor')).toBeUndefined()
    expect(await directory.byHost('globex.example.com')).toBeUndefined()
    expect(await directory.list()).toEqual([acme, globex])
    expect(changes).toEqual([])
  })

  it('merges changes, announces them once, and keeps the records of other tenants', async () => {
    const { directory, globex, changes } = await withTwo()
    const edits = { hosts: ['new.test'], status: 'suspended', settings: { a: null, c: 3 }, limits: { connections: 2 } }
    const updated = await directory.update('Acme', edits)
    expect(updated.settings).toEqual({ b: 2, c: 3 })
    expect(updated).toMatchObject({ status: 'suspended', limits: { connections: 2 } })
    await directory.update('acme', edits)
    await directory.reload()
    expect(changes).toEqual([['acme', updated]])
    expect(directory.byHost('new.test')).toBe(updated)
    expect(await directory.byHost('shop.test')).toBeUndefined()
    expect(directory.byId('globex')).toBe(globex)
    expect(await directory.update('acme', { status: null, limits: null })).toMatchObject({
      status: 'active',
      limits: { connections: 10 },
    })
  })

  it('removes a tenant, which frees its id, hosts and database', async () => {
    const { directory, acme, changes } = await withTwo()
    expect(await directory.remove('acme')).toBe(acme)
    expect(changes).toEqual([['acme', undefined]])
    await directory.reload()
    expect(await directory.byId('acme')).toBeUndefined()
    await expect(directory.remove('acme')).rejects.toMatchObject({ code: 'TENANT_NOT_FOUND' })
    await expect(directory.update('acme', {})).rejects.toMatchObject({ code: 'TENANT_NOT_FOUND' })
    const heir = await directory.create(
      { id: 'heir', hosts: acme.hosts, connectionString: acme.connectionString },
      provisioned,
    )
    expect(directory.byHost('shop.test')).toBe(heir)
  })

  it('refuses a bad or conflicting tenant before anything is provisioned or written', async () => {
    const { directory, acme, globex } = await withTwo()
    const provision = vi.fn()
    for (const [tenant, message] of [
      [{ id: 'Acme' }, /already exists/],
      [{ id: 'www' }, /reserved/],
      [{ id: '${USER:-x}' }, /1 to 63/],
      [undefined, /object/],
      [{ id: 'x', host: [] }, /Did you mean "hosts"/],
      [{ id: 'x', hosts: ['SHOP.test'] }, /also a host of tenant "acme"/],
      [{ id: 'x', hosts: ['acme.example.com'] }, /subdomain of tenant "acme"/],
      [{ id: 'x', hosts: ['www.example.com'] }, /keeps for the deployment itself/],
      [{ id: 'x', isolation: 'row', connectionString: acme.connectionString }, /share data with tenant "acme"/],
    ]) {
      await expect(directory.create(tenant, provision)).rejects.toMatchObject(refused(message))
    }
    await expect(directory.update('globex', { hosts: ['shop.test'] })).rejects.toMatchObject(refused(/tenant "acme"/))
    await expect(directory.update('globex', { id: 'other' })).rejects.toMatchObject(refused(/can't be changed/))
    await expect(directory.update('globex', { name: 'x' }, () => Promise.reject(new Error('no')))).rejects.toThrow('no')
    expect(provision).not.toHaveBeenCalled()
    await directory.reload()
    expect(await directory.list()).toEqual([acme, globex])
  })

  it('holds the claims of a tenant that is being provisioned, and holds up nothing else', async () => {
    const { directory } = await withTwo()
    const slow = await startCreate(directory, { id: 'slow', hosts: ['slow.test'] })
    expect(await directory.byId('slow')).toBeUndefined()
    expect(await directory.list()).toHaveLength(2)
    for (const rival of [
      { id: 'slow' },
      { id: 'x', hosts: ['slow.test'] },
      { id: 'x', connectionString: `${SERVER}/app_slow` },
    ]) {
      await expect(directory.create(rival, provisioned)).rejects.toMatchObject(refused(/being created/))
    }
    await expect(directory.update('acme', { hosts: ['slow.test'] })).rejects.toMatchObject(refused(/being created/))
    await directory.update('globex', { status: 'suspended' })
    await directory.create({ id: 'quick' }, provisioned)
    const record = await slow.finish()
    expect(directory.byId('slow')).toBe(record)
  })

  it('lets a create whose provisioning failed be run again', async () => {
    const { directory } = await open(await stores[kind]())
    await expect(directory.create({ id: 'a' }, () => Promise.reject(new Error('disk full')))).rejects.toThrow(
      'disk full',
    )
    expect(await directory.list()).toEqual([])
    expect(await directory.create({ id: 'a' }, provisioned)).toMatchObject({ id: 'a' })
  })

  it('expands a connection string, and never what a customer typed', async () => {
    vi.stubEnv('SECRET', 'hush')
    const { directory } = await open(await stores[kind]())
    const typed = {
      name: '${SECRET} $${SECRET} \'"\\ \0 */',
      settings: JSON.parse('{ "${SECRET}": ["${UNSET}", "${"], "__proto__": "${SECRET}" }'),
    }
    await directory.create({ id: 'a', ...typed, connectionString: 'postgres://app:${SECRET}@db/a' }, provisioned)
    await directory.update('a', { settings: { more: { deep: '${SECRET}' } } })
    await expect(directory.update('a', { hosts: ['${SECRET}.test'] })).rejects.toMatchObject(
      refused(/"\$\{SECRET\}.test"/),
    )
    await directory.reload()
    const { name, settings, connectionString } = await directory.byId('a')
    expect(JSON.stringify([name, settings])).toBe(
      JSON.stringify([typed.name, { ...typed.settings, more: { deep: '${SECRET}' } }]),
    )
    expect(connectionString).toBe('postgres://app:hush@db/a')
  })
})

it.each([
  [{}, /Give the config option/],
  [{ config: `${SERVER}/x` }, /^The config option must be the path of a tenants file, or its content as an object.$/],
  [{ config: 7 }, /must be an object/],
  [{ config: 'no-such-file.json' }, /no-such-file.json.*does not exist/s],
  [{ config: '.' }, /is a folder/],
  [{ store: { byId() {}, watch: true } }, /byHost, list, watch/],
  [{ store: mapStore(), config: { tenants: [] } }, /tenants can't be used with the store option/],
  [{ store: mapStore(), config: { catalog: { connectionString: `${SERVER}/c` } } }, /catalog can't be used/],
])('refuses bad options: %#', async (options, message) => {
  await expect(open(options)).rejects.toMatchObject(refused(message))
})
