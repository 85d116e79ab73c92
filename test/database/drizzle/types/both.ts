import type { Readable } from 'node:stream'
import { sql } from 'drizzle-orm'
import type { NodePgDatabase } from 'drizzle-orm/node-postgres'
import { integer, pgTable } from 'drizzle-orm/pg-core'
import type { drizzle, PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import type { QueryResult } from 'pg'
import type { TenantDatabase } from '../../../../src/database/types.js'

const notes = pgTable('notes', { id: integer().primaryKey() })

type NoSchema = Record<never, never>
type AsPg = TenantDatabase<NoSchema, 'node-postgres'>
declare const db: TenantDatabase<NoSchema>
declare const asPg: AsPg
declare const plain: ReturnType<typeof drizzle<NoSchema>>

export const stream: Promise<Readable> = db.$client`copy notes to stdout`.readable()
export const rows: AsyncIterable<{ id: number }[]> = asPg.$client<{ id: number }[]>`select 1`.cursor(10)

// Whatever takes a db takes a tx, and the types of drizzle take either.
const takesDb = async (_db: typeof db) => 1
declare const someTx: Parameters<Parameters<(typeof db)['transaction']>[0]>[0]
export const results: Promise<number>[] = [
  takesDb(someTx),
  db.transaction((tx) => takesDb(tx)),
  db.transaction((tx) => tx.transaction((inner) => takesDb(inner)), { isolationLevel: 'serializable' }),
  db.transaction(async (tx) => tx.rollback()),
]
export const inferred = async () =>
  (await db.transaction(async (tx) => tx.select().from(notes)))[0]?.id satisfies number | undefined
// @ts-expect-error the result keeps its type
export const wrong: Promise<string> = db.transaction(async () => 1)
export const fromPlain: typeof db = plain
export const toPlain: PostgresJsDatabase<NoSchema> = db
export const toPg: NodePgDatabase<NoSchema> = asPg

export async function shapes() {
  const selected: QueryResult<{ id: number }> = await asPg.execute<{ id: number }>(sql`select 1`)
  const count: number | null = (await asPg.transaction(async (tx) => tx.delete(notes))).rowCount
  const returned: { id: number }[] = await asPg.delete(notes).returning()
  // @ts-expect-error the result is no array
  void (await asPg.execute<{ id: number }>(sql`select 1`))[0]
  // @ts-expect-error without the option, it is one
  void (await db.execute<{ id: number }>(sql`select 1`)).rows
  return [selected, count, returned]
}
