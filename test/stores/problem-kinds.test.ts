import { describe, expect, it } from 'vitest'
import { createDatabase } from '../support/postgres.js'
import { base, mapStore, open, provisioned, SERVER, startCreate, tenantsFile } from './fixtures.js'

const config = { ...base, central: { connectionString: `${SERVER}/app_main` } }
const stores = {
  'the file': async () => ({ config: (await tenantsFile({ ...config, tenants: [] })).path }),
  'an object': async () => ({ config: { ...config, tenants: [] } }),
  'the catalog': async () => ({ config: { ...config, catalog: { connectionString: (await createDatabase()).url } } }),
  "a user's store": async () => ({ config, store: mapStore() }),
}

const kindsOf = (refused) => refused.then(String, (error) => error.problems.map(({ kind }) => kind).join())

describe('the kind of a problem', () => {
  it.each(Object.keys(stores))('tells a form why a create or an update was refused, in %s', async (store) => {
    const { directory } = await open(await stores[store]())
    await directory.create({ id: 'acme', hosts: ['shop.test', 'alias.example.com'] }, provisioned)
    await directory.create({ id: 'globex' }, provisioned)
    const pending = await startCreate(directory, { id: 'soon', hosts: ['soon.test'] })

    const creates = [
      [{ id: 'ACME' }, 'id-taken'],
      [{ id: 'soon' }, 'id-taken'],
      [{ id: 'alias' }, 'id-taken'],
      [{ id: 'main' }, 'id-taken'],
      [{ id: 'a b!' }, 'id-invalid'],
      [{ id: 7 }, 'id-invalid'],
      [{}, 'id-invalid'],
      [{ id: 'x'.repeat(62) }, 'id-invalid'],
      [{ id: 'www' }, 'id-reserved'],
      [{ id: 'new', hosts: ['SHOP.test', 'soon.test'] }, 'host-taken,host-taken'],
      [{ id: 'new', hosts: ['globex.example.com'] }, 'host-taken'],
      [{ id: 'new', hosts: ['example.com'] }, 'host-taken'],
      [{ id: 'new', hosts: ['*.test'] }, 'host-invalid'],
      [{ id: 'new', hosts: 'one.test' }, 'host-invalid'],
      [{ id: 'new', connectionString: `${SERVER}/app_acme` }, 'other'],
      [{ id: 'www', status: 'gone' }, 'other,id-reserved'],
    ]
    for (const [input, kinds] of creates) {
      expect(await kindsOf(directory.create(input, provisioned)), JSON.stringify(input)).toBe(kinds)
    }
    const updates = [
      [{ hosts: ['shop.test'] }, 'host-taken'],
      [{ hosts: ['soon.test'] }, 'host-taken'],
      [{ hosts: ['a b'] }, 'host-invalid'],
      [{ id: 'other' }, 'other'],
    ]
    for (const [changes, kinds] of updates) expect(await kindsOf(directory.update('globex', changes))).toBe(kinds)
    await pending.finish()
  })

  it("says what another process took, when the user's store settles the race", async () => {
    const store = mapStore([{ id: 'globex' }])
    const duplicate = new Error('duplicate key')
    const loseTo = (winner) => async () => {
      if (winner) store.rows.set(winner.id, winner)
      throw duplicate
    }
    const { directory } = await open({ config, store })
    store.create = loseTo({ id: 'acme' })
    await expect(directory.create({ id: 'acme' }, provisioned)).rejects.toMatchObject({
      problems: [{ kind: 'id-taken' }],
      cause: duplicate,
    })
    store.update = loseTo({ id: 'initech', hosts: ['shop.test'] })
    expect(await kindsOf(directory.update('globex', { hosts: ['shop.test'] }))).toBe('host-taken')
    store.create = loseTo(undefined)
    await expect(directory.create({ id: 'new' }, provisioned)).rejects.toBe(duplicate)
  })
})
