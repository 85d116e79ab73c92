import { randomBytes } from 'node:crypto'
import postgres from 'postgres'
import { inject } from 'vitest'

export { startServer } from './server.js'

/** The server that the test files of one worker share. `url` is a superuser's, with no database. */
export function sharedServer(): { url: string; port: number } {
  return inject('postgres')[Number(process.env.VITEST_POOL_ID) - 1]
}

/** A name for a database, schema, role or tenant that no other test has. */
export function uniqueName(prefix = 'test'): string {
  return `${prefix}_${randomBytes(5).toString('hex')}`
}

/** A new, empty database on the shared server. It goes when the server does. */
export async function createDatabase(prefix?: string): Promise<{ name: string; url: string }> {
  const name = uniqueName(prefix)
  const { url } = sharedServer()
  const sql = postgres(`${url}/postgres`, { max: 1 })
  try {
    await sql`create database ${sql(name)}`
  } finally {
    await sql.end()
  }
  return { name, url: `${url}/${name}` }
}
