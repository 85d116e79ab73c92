import { sql } from 'drizzle-orm'
import { expect } from 'vitest'
import { failureOf } from '../fixtures.js'

const USER = sql`select nullif(current_setting('app.user_id', true), '') as value`
export const userOf = async (db) => (await db.execute(USER))[0].value
export const asUser = (tenancy, user, fn, id = 'acme') =>
  tenancy.run(id, ({ cradle }) => fn(cradle), user === null ? {} : { pgSettings: { 'app.user_id': user } })

const WAYS = {
  alone: ({ db }) => userOf(db),
  unit: ({ db, unitOfWork }) => unitOfWork.run(() => userOf(db).then(() => userOf(db))),
  savepoint: ({ db }) => db.transaction((tx) => tx.transaction(userOf)),
  failure: ({ db }) => failureOf(db.execute('select 1 / 0')).then(() => userOf(db)),
  script: async ({ db }) =>
    (await db.execute("select 1; select nullif(current_setting('app.user_id', true), '') as value"))[1][0].value,
  async block({ db }) {
    const error = await failureOf(
      db.execute("do $$ begin raise '%', nullif(current_setting('app.user_id', true), ''); end $$"),
    )
    return error.cause.message === '<NULL>' ? null : error.cause.message
  },
  async cursor({ db }) {
    for await (const [row] of db.$client`select nullif(current_setting('app.user_id', true), '') as value`.cursor())
      return row.value
  },
  async setTransaction({ db }) {
    return db.transaction((tx) => tx.setTransaction({ isolationLevel: 'serializable' }).then(() => userOf(tx)))
  },
}

/** Users, and callers that are none, take every way to the server at once. */
export async function expectOwnSettings(tenancy) {
  const users = ['ann', null, "b'ob\\'); -- */ $1 é😀", null]
  const seen = Object.entries(WAYS).flatMap(([way, read]) =>
    users.map(async (user) => expect([way, await asUser(tenancy, user, read)]).toEqual([way, user])),
  )
  await Promise.all(seen)
}

export const LIMIT = { limits: { statementTimeoutMs: 100 } }

/** `acme` has `LIMIT`, and `globex` has none. */
export async function expectOwnLimit({ of }) {
  const [acme, globex] = [await of('acme'), await of('globex')]
  const sleeps = [
    () => acme.db.execute('select pg_sleep(600)'),
    () => acme.db.execute('select count(*) from generate_series(1, 100000) a, generate_series(1, 100000) b'),
    () => acme.db.execute('do $$ begin perform pg_sleep(600); end $$'),
    () => acme.unitOfWork.run(() => acme.db.execute('select pg_sleep(600)')),
  ]
  for (const sleep of sleeps) {
    expect((await failureOf(sleep())).cause.code).toBe('57014')
    expect((await globex.db.execute("select current_setting('statement_timeout') as value"))[0].value).toBe('0')
  }
}
