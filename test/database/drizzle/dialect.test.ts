import { and, between, count, desc, eq, exists, inArray, isNull, or, sql } from 'drizzle-orm'
import { alias, PgDialect, pgSchema, pgView, text } from 'drizzle-orm/pg-core'
import { drizzle } from 'drizzle-orm/postgres-js'
import fc from 'fast-check'
import { expect, it } from 'vitest'
import { QuickDialect } from '../../../src/database/drizzle/v0/quick-dialect.js'
import * as schema from '../schema.js'

const { notes, samples, mood } = schema
const db = drizzle.mock({ schema })
const invoices = pgSchema('bil"ling').table('invoices', { dueOn: text() })
const other = alias(notes, 'other')
const recent = db.$with('recent').as(db.select().from(notes).limit(3))

const chunks = [
  ...[notes, notes.id, other, other.text, invoices, invoices.dueOn, mood, pgView('v', { a: text() }).existing()],
  ...[undefined, null, "it's", 1, new Date(0), [1, notes.id], sql.identifier('a"b'), sql.placeholder('p'), sql.empty()],
  eq(notes.text, "in'line").inlineParams(),
  sql`1`.as('aliased'),
  or(inArray(notes.id, [1, 2]), and(isNull(samples.at), between(samples.at, new Date(0), new Date(1)))),
  exists(
    db
      .select()
      .from(other)
      .where(eq(other.id, sql.placeholder('id'))),
  ),
  db.$count(notes, eq(notes.id, 1)),
  db.select().from(notes).where(eq(notes.id, 2)).as('sub'),
  ...[
    db
      .with(recent)
      .select({ n: count() })
      .from(recent)
      .leftJoin(other, eq(other.id, recent.id))
      .orderBy(desc(other.id)),
    db
      .insert(samples)
      .values([{ document: { a: 1 }, moods: ['calm'], price: '1' }, {}])
      .returning(),
    db.update(invoices).set({ dueOn: sql`now()` }),
    db.query.notes.findMany({ with: { samples: { limit: 2 } }, where: eq(notes.id, 3) }),
  ].map((query) => query.getSQL()),
]

it.each([undefined, 'snake_case'])("renders every query as drizzle's dialect does, with casing %s", (casing) => {
  const [quick, stock] = [new QuickDialect({ casing }), new PgDialect({ casing })]
  const { query } = fc.letrec((tie) => ({
    query: fc.tuple(fc.array(tie('chunk'), { maxLength: 5 })).map(([parts]) => sql.join(parts, sql`, `)),
    chunk: fc.oneof(
      { maxDepth: 3 },
      fc.nat(chunks.length - 1).map((index) => chunks[index]),
      tie('query'),
    ),
  }))
  const property = fc.property(query, (built) => {
    const [actual, expected] = [quick.sqlToQuery(built), stock.sqlToQuery(built)]
    expect(actual).toEqual(expected)
  })
  fc.assert(property, { seed: 4, numRuns: 500 })
})
