import { randomBytes, scryptSync } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import postgres from 'postgres'
import { startLocalPostgres } from './local-postgres/index.js'

const dataFolder = () => resolve(process.env.DATA_DIR || fileURLToPath(new URL('.data', import.meta.url)))

/** The server named by `DATABASE_SERVER`, or else one of our own that keeps its data in `DATA_DIR`. */
export async function openServer(): Promise<{ url: string; close(): Promise<void> }> {
  const { DATABASE_SERVER } = process.env
  if (!DATABASE_SERVER) {
    return startLocalPostgres({ folder: dataFolder() })
  }
  const url = DATABASE_SERVER.trim().replace(/\/$/, '')
  if (!/^postgres(ql)?:\/\/[^/?#]+@[^/?#]+$/.test(url) || !URL.canParse(url)) {
    throw new Error(
      'DATABASE_SERVER must look like postgres://user:password@host:5432, with no database and no parameters. ' +
        'Percent-encode any "/", "?" or "#" in the password.',
    )
  }
  return { url, close: async () => {} }
}

/**
 * The same server as a role that row security binds, which a superuser is not. Where the given user is such a role,
 * that user is the answer. A real deployment makes this role once, by hand.
 */
export async function rowServer(serverUrl: string): Promise<string> {
  const url = new URL(serverUrl)
  return withConnection(`${serverUrl}/postgres`, async (sql) => {
    const [me] = await sql`select rolsuper or rolbypassrls as bypasses from pg_roles where rolname = current_user`
    if (!me?.bypasses) return serverUrl
    // The same at every start, so that copies of the example which share a server don't lock each other out.
    const password = (url.password ? scryptSync(url.password, 'notes_app', 16) : randomBytes(16)).toString('hex')
    await sql.begin(async (tx) => {
      await tx`select pg_advisory_xact_lock(hashtext('notes_app'))`
      const [exists] = await tx`select from pg_roles where rolname = 'notes_app'`
      await tx.unsafe(`${exists ? 'alter' : 'create'} role notes_app login password '${password}'`)
    })
    return `postgres://notes_app:${password}@${url.host}`
  })
}

/** Our own server gets another port at each start, so the command line learns of it through `--env-file`. */
export function writeEnvFile(): void {
  const lines = ['DATABASE_SERVER', 'ROW_DATABASE_SERVER'].map((name) => `${name}=${process.env[name]}\n`)
  writeFileSync(join(dataFolder(), 'env'), lines.join(''), { mode: 0o600 })
}

async function withConnection<T>(url: string, fn: (sql: postgres.Sql) => Promise<T>): Promise<T> {
  const sql = postgres(url, { max: 1, connect_timeout: 5 })
  try {
    return await fn(sql)
  } catch (cause) {
    throw new Error(`Can't use the Postgres at ${new URL(url).host}: ${cause}`, { cause })
  } finally {
    await sql.end()
  }
}
