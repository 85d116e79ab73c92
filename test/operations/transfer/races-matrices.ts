import { join } from 'node:path'
import { expect, it, onTestFinished } from 'vitest'
import { withDeployment } from '../../../src/cli/deployment.js'
import { dropLeftover } from '../../../src/operations/transfer/leftovers/drop-leftover.js'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { sharedServer } from '../../support/postgres.js'
import { useTimings } from '../../support/timings.js'
import { asSuperuser, asTenant, column, hasDatabase } from '../deployment.js'
import { at, createShop } from './shop.js'

/** What each operation makes of the tenant, and what it sees. Nothing, where it would be refused. */
const MODEL = {
  export: (state) => state.lives && { state, saw: state.rows },
  clone: (state) => state.lives && { state, saw: state.rows },
  move: (state, to) => state.lives && { state: { ...state, at: to, copies: [...state.copies, state.at] } },
  restore: (state) => state.lives && { state: { ...state, rows: 1 } },
  drop: (state) => state.copies.includes('old') && { state: { ...state, copies: state.copies.slice(1) } },
  remove: (state) => state.lives && { state: { lives: false, copies: [...state.copies, state.at] } },
  erase: (state) => state.lives && { state: { lives: false, copies: [] } },
  create: (state, to) => !state.lives && { state: { ...state, lives: true, at: to, rows: 0 } },
}
const OPERATIONS = Object.keys(MODEL)

/** A store that two tenancies share, and nothing else. `onCall` makes its calls the steps of an operation that has none. */
function storeOf(rows, onCall = async (_name) => {}) {
  const write = (name, change) => (first, second) => onCall(name).then(() => void change(first, second))
  return {
    byId: async (id) => rows.get(id),
    byHost: async () => undefined,
    list: () => onCall('list').then(() => [...rows.values()]),
    create: write('create', (tenant) => rows.set(tenant.id, tenant)),
    update: write('update', (tenant) => rows.set(tenant.id, tenant)),
    // After the write: a store of one's own can't make a removal depend on what it has.
    remove: async (id) => {
      rows.delete(id)
      await onCall('remove')
    },
  }
}

export function raceMatrices(tier) {
  const sample = [
    ['clone', 'row'],
    ['erase', 'row'],
  ]
  const rest = [
    ...['export', 'move', 'restore', 'drop', 'remove'].map((first) => [first, 'row']),
    ['move', 'schema'],
    ['erase', 'database'],
  ]

  it.each(tier(sample, rest))(
    'ends as some order would, when every operation is tried at each step of %s under %s',
    async (first, isolation) => {
      useTimings({ tenantLockWaitMs: 20 })
      const shop = await createShop()
      const rows = new Map()
      const config = { migrations: shop.migrations }
      let onStep = async (_step) => {}
      const stores = [storeOf(rows, (call) => onStep(`store ${call}`)), storeOf(rows)]
      const [one, other] = await Promise.all(stores.map((store) => shop.open(undefined, {}, { config, store })))
      const add = (name) => asTenant(other, 'acme', `insert into customers (name) values ('${name}')`)
      await other.tenants.create({ id: 'acme', ...shop.place(isolation, 'old') })
      await add('first')
      await other.tenants.export('acme', shop.exported)
      await other.tenants.move('acme', shop.place(isolation, 'home'))
      await add('second')

      let count = 0
      async function perform(name, { tenants }, store, options?) {
        const to = `p${++count}`
        const schema = isolation === 'schema' ? '/tenant_acme' : ''
        const old = `${new URL(shop.url('old')).host}/${shop.name('old')}${schema}`
        const result = await {
          export: () => tenants.export('acme', join(shop.folder, to), options),
          clone: () => tenants.clone('acme', { id: to, ...shop.place('schema', 'clones') }, options),
          move: () => tenants.move('acme', shop.place(isolation, to), options),
          restore: () => tenants.restore('acme', shop.exported, options),
          drop: () =>
            withDeployment({ config, store }, false, (wiring) => {
              isArmed = true
              return dropLeftover(wiring, 'acme', old)
            }),
          remove: () => tenants.remove('acme'),
          erase: () => tenants.remove('acme', { drop: true }),
          create: () => tenants.create({ id: 'acme', ...shop.place(isolation, to) }),
        }[name]()
        return { name, to, saw: ['export', 'clone'].includes(name) ? result.rows : undefined }
      }

      const succeeded = []
      const steps = new Set()
      let isArmed = first !== 'drop'
      const ownSteps = { drop: ['store list'], erase: ['store update', 'store remove'], remove: ['store remove'] }[
        first
      ]
      onStep = async (step) => {
        const isStep = ownSteps ? ownSteps.includes(step) : !step.startsWith('store')
        if (!isArmed || !isStep || steps.has(step)) return
        steps.add(step)
        for (const name of OPERATIONS) {
          // One clone that gets through shows as much as one at every step.
          if (name === 'clone' && succeeded.some((done) => done.name === name)) continue
          await perform(name, other, stores[1]).then(
            (done) => succeeded.push(done),
            (error) => refusals.push(error.message),
          )
        }
      }
      const refusals = []
      const done = await perform(first, one, stores[0], { onProgress: ({ step }) => onStep(step) })
      expect(steps.size).toBeGreaterThanOrEqual(ownSteps?.length ?? 2)
      expect(
        refusals.filter((text) => !/is running|is taken|not found|No tenant|nothing was dropped/i.test(text)),
      ).toEqual([])

      if (['move', 'restore'].includes(first)) expect(succeeded).toEqual([])

      await other.reload()
      const databases = `select datname from pg_database where datdba = '${shop.owner.name}'::regrole`
      const filled = []
      for (const name of column(await asSuperuser('postgres', databases))) {
        const read = `set search_path = tenant_acme, public; select from customers where tenant_id = 'acme'`
        const found = await asSuperuser(name, read).catch(() => [])
        if (found.length > 0) filled.push(name.replace(shop.name(''), ''))
      }
      const lives = (await other.tenants.get('acme')) !== undefined
      const found = {
        rows: lives ? (await asTenant(other, 'acme', 'table customers')).length : undefined,
        filled: filled.sort(),
      }
      if (lives) await add('still writable')

      const orders = Array.from({ length: succeeded.length + 1 }, (_, at) => succeeded.toSpliced(at, 0, done))
      const possible = orders.flatMap((order) => {
        let state = { lives: true, at: 'home', rows: 2, copies: ['old'] }
        for (const { name, to, saw } of order) {
          const next = MODEL[name](state, to)
          if (!next || next.saw !== saw) return []
          state = next.state
        }
        return { rows: state.rows, filled: [...state.copies, ...(state.rows > 0 ? [state.at] : [])].sort() }
      })
      expect(possible, succeeded.map(({ name }) => name).join()).toContainEqual(found)
    },
  )

  it.skipIf(lacksPgBouncer('the lock of a tenant through a pooler')).each(tier([], ['database', 'row']))(
    'keeps the lock of a %s tenant through PgBouncer, with the catalog, and then erases the tenant',
    async (isolation) => {
      const bouncer = await startPgBouncer(sharedServer().url)
      onTestFinished(bouncer.stop)
      const shop = await createShop()
      await asSuperuser('postgres', `create database ${shop.name('catalog')} owner ${shop.owner.name}`)
      const more = { catalog: { connectionString: bouncer.through(shop.url('catalog')) }, pool: { prepare: false } }
      shop.write(undefined, more)
      const [one, other] = [await shop.open(), await shop.open()]
      const pooled = (name) => ({
        isolation,
        connectionString: bouncer.through(shop.url(name, shop.app)),
        // The pooler looks up passwords as the superuser, whose session only the superuser can end to drop a database.
        adminConnectionString: bouncer.through(
          isolation === 'row' ? shop.url(name) : `${sharedServer().url}/${shop.name(name)}`,
        ),
      })
      await one.tenants.create({ id: 'acme', ...pooled('old') })
      await asTenant(one, 'acme', `insert into customers (name) values ('first')`)
      const onProgress = at('build', async () => {
        await other.tenants.export('acme', shop.exported)
        return other.tenants.remove('acme').catch((error) => error.message)
      })
      expect(await one.tenants.clone('acme', { id: 'copy', ...pooled('copy') }, { onProgress })).toMatchObject({
        rows: 1,
      })
      expect(await onProgress.outcome()).toContain('is running')
      await other.tenants.restore('acme', shop.exported)
      await one.tenants.move('acme', pooled('new'))
      await other.tenants.remove('acme', { drop: true })
      for (const name of ['old', 'new']) {
        expect(await ((await hasDatabase(shop.name(name))) ? shop.sql(name, 'table customers') : [])).toEqual([])
      }
    },
  )
}
