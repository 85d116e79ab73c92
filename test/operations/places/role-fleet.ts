import { createHmac } from 'node:crypto'
import postgres from 'postgres'
import { onTestFinished } from 'vitest'
import { uniqueName } from '../../support/postgres.js'
import { column, createDeployment, PASSWORD, query } from '../deployment.js'

export const SECRET = 'first-secret-0123456789-0123456789'
export const passwordOf = (role, secret = SECRET) => createHmac('sha256', secret).update(role).digest('hex')

/** A deployment with `roleSecret` on `servers`, whose admin has CREATEDB and CREATEROLE and no more. */
export async function createFleet(...servers: { url: string; port: number }[]) {
  const d = await createDeployment(null)
  d.addMigration(
    '0000_notes',
    `create table notes (id serial primary key, text text);--> statement-breakpoint
    create schema if not exists common;--> statement-breakpoint
    create table if not exists common.plans (name text)`,
  )
  const admin = uniqueName('admin')
  const asSuperuser = async (text, database = 'postgres', on = 0) =>
    column(await query(`${servers[on].url}/${database}`, text))
  for (const on of servers.keys()) {
    await asSuperuser(`create role ${admin} login createdb createrole password '${PASSWORD}'`, 'postgres', on)
  }
  const host = (on = 0) => `127.0.0.1:${servers[on].port}`
  const place = (database, on = 0, role = '{id}') => ({
    connectionString: `postgres://${d.name(role)}@${host(on)}/${d.name(database)}`,
    adminConnectionString: `postgres://${admin}:${PASSWORD}@${host(on)}/${d.name(database)}`,
  })
  /** Straight to Postgres, as the role of tenant `id`. */
  const urlOf = (id, database = id, { on = 0, secret = SECRET } = {}) =>
    `postgres://${d.name(id)}:${passwordOf(d.name(id), secret)}@${host(on)}/${d.name(database)}`
  return {
    ...d,
    admin,
    asSuperuser,
    place,
    urlOf,
    inSchemas: { isolation: 'schema', sharedSchemas: ['common'], ...place('schemas') },
    defaults: (roleSecret = SECRET) => ({ defaults: { ...place('{id}'), roleSecret } }),
    hasRole: async (id, on = 0) =>
      (await asSuperuser(`select 1 from pg_roles where rolname = '${d.name(id)}'`, 'postgres', on)).length > 0,
    async connect(url) {
      const sql = postgres(url, { max: 1, onnotice: () => {} })
      onTestFinished(() => sql.end({ timeout: 0 }))
      await sql`select 'a private text'`
      return sql
    },
  }
}

/** The rows' first column, or the SQLSTATE of the refusal. */
export const outcomeOf = (url, text = 'select text from notes') => query(url, text).then(column, ({ code }) => code)
