import { setTimeout as sleep } from 'node:timers/promises'
import { sql } from 'drizzle-orm'
import { onTestFinished } from 'vitest'
import { startHold } from '../../src/operations/transfer/hold.js'
import { runtimeOf } from '../../src/tenancy/create-tenancy.js'
import { asSuperuser, column, createDeployment, query } from '../operations/deployment.js'
import { as, gate, makeApp } from '../support/app.js'

const OWN_ID = "nullif(current_setting('tenantry.tenant_id', true), '')"
const NOTES = `
  create table notes (tenant_id text not null default ${OWN_ID}, body text not null);
  alter table notes enable row level security;
  create policy own on notes using (tenant_id = ${OWN_ID});`

export const NEW_PLACE = { schemaName: 'second' }

export const add = (db, body) => db.execute(sql`insert into notes (body) values (${body})`)
export const bodies = async (db) => column(await db.execute(sql`select body from notes order by body`))

export async function until(isSo) {
  while (!(await isSo())) await sleep(10)
}

/** A store that several tenancies can share. It has no `watch`, so each hears of a change only when it asks. */
function sharedStore() {
  const tenants = new Map()
  const save = (tenant) => tenants.set(tenant.id, tenant)
  return {
    byId: (id) => tenants.get(id),
    byHost: () => undefined,
    list: () => [...tenants.values()],
    create: save,
    update: save,
    remove: (id) => tenants.delete(id),
  }
}

/** `acme` in the schema `first` and `globex` beside it, each with one note, and a tenancy that can move them. */
export async function movable(kind, acme = {}) {
  const deployment = await createDeployment(null)
  deployment.addMigration('0000_notes', NOTES)
  const shared = { identify: { domains: ['example.com'] }, migrations: deployment.migrations }
  const catalog = { connectionString: deployment.url('catalog') }
  if (kind === 'catalog')
    await query(`${deployment.owner.server}/postgres`, `create database ${deployment.name('catalog')}`)
  deployment.write([], shared)
  const options = {
    catalog: { config: { ...shared, catalog } },
    file: { config: deployment.config },
    object: { config: { ...shared, tenants: [] } },
    store: { config: shared, store: sharedStore() },
  }[kind]

  /** Another instance of the application. It shares nothing with the mover but the store. */
  async function serve(own = {}) {
    const app = await makeApp({ ...options, ...own })
    const dbOf = (request) => request.diScope.cradle.db
    app.get('/notes', (request) => bodies(dbOf(request)))
    app.post('/notes/:body', { config: { unitOfWork: true } }, async (request) => {
      await add(dbOf(request), request.params.body)
      return bodies(dbOf(request))
    })
    return Object.assign(app, {
      read: (id = 'acme') => app.inject({ url: '/notes', headers: as(id) }),
      write: (body) => app.inject({ method: 'POST', url: `/notes/${body}`, headers: as('acme') }),
      /** Resolves once that many requests and jobs have come in. */
      inFlight: (count) => until(() => app.tenancy.stats().inFlight === count && app.tenancy.stats().leases === count),
      /** Resolves once that many requests and jobs are in flight with no lease. */
      holding: (count) => until(() => app.tenancy.stats().inFlight - app.tenancy.stats().leases === count),
    })
  }

  const mover = await serve()
  const inputs = [
    deployment.tenant('acme', acme.isolation ?? 'schema', acme.isolation ? acme : { schemaName: 'first', ...acme }),
    deployment.tenant('globex', 'schema'),
  ]
  for (const input of inputs) {
    await mover.tenancy.tenants.create(input)
    await mover.tenancy.run(input.id, ({ cradle }) => add(cradle.db, 'a'))
  }

  return {
    ...deployment,
    options,
    inputs,
    mover,
    serve,
    move: (place = NEW_PLACE, moveOptions = {}) => mover.tenancy.tenants.move('acme', place, moveOptions),
    /** Starts a move of `acme`, and resolves when it has stopped before `step`. */
    async moveUpTo(step, place = NEW_PLACE) {
      const [reached, resumed, abort] = [gate(), gate(), new AbortController()]
      const onProgress = (progress) => progress.step === step && Promise.all([reached.open(), resumed])
      const done = mover.tenancy.tenants.move('acme', place, { onProgress, signal: abort.signal, holdMs: 60_000 })
      const finish = () => Promise.resolve(resumed.open()).then(() => done)
      const undo = () => Promise.resolve(abort.abort()).then(() => finish().catch(() => {}))
      onTestFinished(undo)
      await Promise.race([reached, done])
      return { finish, undo }
    },
    /** Holds the requests of `acme`, as a restore and a mover of release 0.2 do, until `end`. */
    async hold() {
      const { wiring, directory } = runtimeOf(mover.tenancy).opened
      const hold = await startHold(wiring, await directory.byId('acme'), 60_000)
      await hold.heard()
      onTestFinished(() => hold.end().catch(() => {}))
      return hold
    },
    stored: async (schema) =>
      column(await asSuperuser(deployment.name('schemas'), `select body from ${schema}.notes order by body`)),
  }
}

/** The services of a job that stays open until the test ends, as a socket's would. */
export async function openLease(app) {
  const [opened, ended] = [gate(), gate()]
  const job = app.tenancy.run('acme', ({ cradle }) => Promise.all([opened.open({ cradle }), ended]))
  onTestFinished(() => Promise.all([ended.open(), job]))
  return opened
}
