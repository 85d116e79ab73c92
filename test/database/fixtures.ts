import { readFile } from 'node:fs/promises'
import { sql } from 'drizzle-orm'
import { createTenancy } from 'fastify-tenantry'
import postgres from 'postgres'
import { onTestFinished } from 'vitest'
import { createDatabase, sharedServer, uniqueName } from '../support/postgres.js'
import * as schema from './schema.js'

export { until } from '../support/until.js'

export const ISOLATIONS = ['database', 'schema', 'row']

/** The schema's DDL as drizzle-kit writes it, for whichever schema is first in the search path. */
export const ddl = () => readFile(new URL('schema.sql', import.meta.url), 'utf8')

export async function execute(url: string, text: string) {
  const client = postgres(url, { max: 1, onnotice: false })
  return client.unsafe(text).finally(() => client.end())
}

/** A new role with no special powers, and `url` as that role. */
export async function createRole(url: string, attributes = '') {
  const role = uniqueName('role')
  await execute(url, `create role ${role} login password 'role-secret' ${attributes}`)
  return { role, url: url.replace(/\/\/.*@/, `//${role}:role-secret@`) }
}

/** Tenants acme and globex under one isolation, with their tables. `admin` runs SQL on acme's tables as a superuser. */
export async function provision(isolation: string, extraDdl = '') {
  const tables = (await ddl()) + extraDdl
  const { url } = await createDatabase()
  const tenant = (id, connectionString) => ({ id, isolation, connectionString })
  const inSchema = (id, text) => (isolation === 'schema' ? `set search_path = tenant_${id}; ${text}` : text)
  const admin = (text) => execute(url, inSchema('acme', text))

  if (isolation === 'database') {
    const other = await createDatabase()
    await Promise.all([execute(url, tables), execute(other.url, tables)])
    return { url, admin, tenants: [tenant('acme', url), tenant('globex', other.url)] }
  }
  if (isolation === 'schema') {
    for (const id of ['acme', 'globex']) await execute(url, `create schema tenant_${id}; ${inSchema(id, tables)}`)
    return { url, admin, tenants: [tenant('acme', url), tenant('globex', url)] }
  }
  const app = await createRole(url)
  await admin(
    `${tables} grant all on all tables in schema public to ${app.role}; grant all on all sequences in schema public to ${app.role}`,
  )
  return { url, admin, role: app.role, tenants: [tenant('acme', app.url), tenant('globex', app.url)] }
}

/** A tenancy that closes with the test. `logs` holds its warnings and errors, and `of(id)` a tenant's handles. */
export async function open({ tenants, pool = {}, ...options }) {
  const logs = []
  const keep = (...args) => logs.push({ message: args.at(-1), ...(args.length > 1 && args[0]) })
  const logger = { trace() {}, debug() {}, info() {}, warn: keep, error: keep, fatal: keep, child: () => logger }
  const relations = options.schema?.relations
  const tenancy = createTenancy({ config: { tenants, pool }, logger, drainTimeoutMs: 200, relations, ...options })
  onTestFinished(() => tenancy.close())
  const of = (id) =>
    tenancy.run(id, ({ cradle: { db, databases, unitOfWork } }) => ({
      db,
      databases,
      unitOfWork,
      add: (text, on = db) => on.insert(schema.notes).values({ text }).execute(),
      texts: async (on = db) => (await on.select().from(schema.notes).orderBy(schema.notes.id)).map((n) => n.text),
      pid: async () => (await db.execute(sql`select pg_backend_pid() as pid`))[0].pid,
    }))
  const connections = () => tenancy.stats().servers[0] ?? { open: 0, idle: 0, waiting: 0 }
  return { tenancy, logs, of, connections, ...(await of(tenants[0].id)) }
}

export function gate() {
  let open: (value?: unknown) => void
  const opened = new Promise((resolve) => {
    open = resolve
  })
  return { open, opened }
}

/** Runs `work` in `count` units that are all open at once, so that each has a connection of its own. */
export function onConnections(count, { unitOfWork }, work) {
  const everyone = gate()
  let arrived = 0
  const meet = async () => {
    await work()
    if (++arrived === count) everyone.open()
    await everyone.opened
  }
  return Promise.all(Array.from({ length: count }, () => unitOfWork.run(meet)))
}

export const failureOf = (promise) =>
  Promise.resolve(promise).then(
    () => Promise.reject(new Error('It did not fail.')),
    (error) => error,
  )

/** A statement that runs until it is cancelled, and the number of backends that are running it. */
export function endless() {
  const text = `select pg_sleep(600) as ${uniqueName('endless')}`
  const count = `select count(*)::int from pg_stat_activity where state = 'active' and query like '/* tenant=%${text}'`
  return { text, running: async () => (await execute(`${sharedServer().url}/postgres`, count))[0].count }
}

/** Resolves once the backend has gone. */
export async function terminate(pid) {
  const text = `select pg_terminate_backend(pid) from pg_stat_activity where pid = ${pid}`
  while ((await execute(`${sharedServer().url}/postgres`, text)).length > 0);
}
