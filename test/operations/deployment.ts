import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { connect, createServer, type Socket } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { sql as drizzleSql } from 'drizzle-orm'
import { createTenancy } from 'fastify-tenantry'
import postgres from 'postgres'
import { onTestFinished } from 'vitest'
import { sharedServer, uniqueName } from '../support/postgres.js'

export const NOTES_FILES = ['0000_first', '0001_second']
export const PASSWORD = 'pw-s3cret'
/** The key of the advisory lock that every release takes for the ledger in the schema `drizzle`. */
export const LEDGER_LOCK = "x'74656e74'::int, ('x' || encode(substr(sha256('drizzle'), 1, 4), 'hex'))::bit(32)::int"

/** Runs SQL on a connection of its own, and gives the rows of its last statement. */
export async function query(url, text) {
  const sql = postgres(url, { max: 1, onnotice: () => {} })
  try {
    const result = await sql.unsafe(text)
    return [...('command' in result ? result : result.at(-1))]
  } finally {
    await sql.end()
  }
}

export const asSuperuser = (database, text) => query(`${sharedServer().url}/${database}`, text)
export const column = (rows) => rows.map((row) => Object.values(row)[0])
export const hasDatabase = async (name) =>
  (await asSuperuser('postgres', `select from pg_database where datname = '${name}'`)).length > 0

/** A new role, and the URL of the server as that role. */
export async function createRole(attributes = '') {
  const name = uniqueName('role')
  await asSuperuser('postgres', `create role ${name} login password '${PASSWORD}' ${attributes}`)
  return { name, server: `postgres://${name}:${PASSWORD}@127.0.0.1:${sharedServer().port}` }
}

/** Holds what `text` locks, until `release`. `waiting` resolves once that many sessions wait for a lock. */
export async function hold(database, text) {
  const sql = postgres(`${sharedServer().url}/${database}`, { max: 1 })
  onTestFinished(() => sql.end({ timeout: 0 }))
  await sql.unsafe(text)
  // Inside a transaction, pg_stat_activity shows what it showed at first.
  const afresh = (query) => sql.unsafe('select pg_stat_clear_snapshot()').then(() => sql.unsafe(query))
  const blocked = `from pg_stat_activity where datname = '${database}' and wait_event_type = 'Lock'`
  return {
    sql,
    release: () => sql.end(),
    killWaiting: () => afresh(`select pg_terminate_backend(pid) ${blocked}`),
    async waiting(sessions = 1) {
      while ((await afresh(`select pg_sleep(0.01), (select count(*)::int ${blocked})`))[0].count < sessions);
    },
  }
}

const silent = () => {
  const log = Object.fromEntries(['trace', 'debug', 'info', 'warn', 'error', 'fatal'].map((level) => [level, () => {}]))
  return { ...log, child: silent }
}

/** A folder with a copy of a fixture's migrations, and a role that may create databases and is no superuser. */
export async function createDeployment(fixture: string | null = 'notes') {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-operations-'))
  const migrations = join(folder, 'drizzle')
  const journalPath = join(migrations, 'meta', '_journal.json')
  const config = join(folder, 'tenants.json')
  const tenancies = []
  onTestFinished(async () => {
    await Promise.all(tenancies.map((tenancy) => tenancy.close()))
    rmSync(folder, { recursive: true })
  })
  if (fixture)
    cpSync(fileURLToPath(new URL(`./fixtures/${fixture}/drizzle`, import.meta.url)), migrations, { recursive: true })
  else {
    mkdirSync(join(migrations, 'meta'), { recursive: true })
    writeFileSync(journalPath, JSON.stringify({ version: '7', dialect: 'postgresql', entries: [] }))
  }
  const owner = await createRole('createdb createrole')
  const prefix = uniqueName('ops')
  const name = (database) => `${prefix}_${database}`
  const url = (database, role = owner) => `${role.server}/${name(database)}`

  const editJournal = (edit) => {
    const journal = JSON.parse(readFileSync(journalPath, 'utf8'))
    edit(journal.entries)
    writeFileSync(journalPath, JSON.stringify(journal))
  }
  const write = (tenants, more = {}) =>
    writeFileSync(config, JSON.stringify({ migrations: './drizzle', tenants, ...more }))

  return {
    folder,
    migrations,
    config,
    owner,
    name,
    url,
    write,
    editJournal,
    /** SQL as the superuser. */
    sql: (database, text) => asSuperuser(name(database), text),
    /** By default a `database` tenant has the database of its id, and the others share `schemas` or `rows`. */
    tenant: (id, isolation = 'database', keys = {}) => ({
      id,
      isolation,
      connectionString: url(isolation === 'database' ? id : `${isolation}s`),
      ...keys,
    }),
    /** Writes a file as `drizzle-kit generate --custom` would, or writes over one. */
    addMigration(tag, text, when?) {
      writeFileSync(join(migrations, `${tag}.sql`), text)
      editJournal((entries) => {
        if (entries.some((entry) => entry.tag === tag)) return
        entries.push({ idx: entries.length, version: '7', when: when ?? (entries.at(-1)?.when ?? 0) + 1, tag })
      })
    },
    async open(tenants?, more = {}, options = {}) {
      if (tenants) write(tenants, more)
      const tenancy = createTenancy({ config, logger: silent(), ...options })
      tenancies.push(tenancy)
      await tenancy.start()
      return tenancy
    },
  }
}

/** Runs SQL through the tenant's own `db`. */
export const asTenant = (tenancy, id, text) =>
  tenancy.run(id, async (scope) => [...(await scope.cradle.db.execute(drizzleSql.raw(text)))])

/** The same server under a name that the tenants file can't tell is the same: a relay on loopback. */
export async function relay() {
  const sockets = new Set<Socket>()
  const server = createServer((client) => {
    const upstream = connect(sharedServer().port, '127.0.0.1')
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      sockets.add(from.setNoDelay())
      from.on('error', () => to.destroy()).pipe(to)
    }
  })
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve))
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
    server.close()
  })
  const { port } = server.address() as { port: number }
  return (url) => url.replace(`:${sharedServer().port}/`, `:${port}/`)
}
