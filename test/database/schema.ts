import * as orm from 'drizzle-orm'
import * as pg from 'drizzle-orm/pg-core'
import { tenantId, tenantPolicy } from 'fastify-tenantry'

export const mood = pg.pgEnum('mood', ['calm', 'cross, "very"'])
const bytea = pg.customType<{ data: Buffer }>({ dataType: () => 'bytea' })

export const notes = pg.pgTable(
  'notes',
  { id: pg.serial().primaryKey(), text: pg.text().notNull(), tenantId: tenantId() },
  () => [tenantPolicy()],
)

export const samples = pg.pgTable(
  'samples',
  {
    noteId: pg.integer('note_id'),
    at: pg.timestamp({ withTimezone: true }),
    local: pg.timestamp({ mode: 'string' }),
    day: pg.date(),
    document: pg.jsonb(),
    loose: pg.json(),
    price: pg.numeric(),
    big: pg.bigint({ mode: 'bigint' }),
    bytes: bytea(),
    mood: mood(),
    moods: mood().array(),
    times: pg.timestamp({ withTimezone: true }).array(),
    prices: pg.numeric().array(),
    bigs: pg.bigint({ mode: 'bigint' }).array(),
    documents: pg.jsonb().array(),
    tenantId: tenantId(),
  },
  () => [tenantPolicy()],
)

/** Whether the test file has put drizzle 1.0 in the place of 0.45. */
export const isDrizzle1 = 'defineRelations' in orm

export const notesRelations = !isDrizzle1 && orm.relations(notes, ({ many }) => ({ samples: many(samples) }))
export const samplesRelations =
  !isDrizzle1 &&
  orm.relations(samples, ({ one }) => ({ note: one(notes, { fields: [samples.noteId], references: [notes.id] }) }))

export const relations = isDrizzle1
  ? orm.defineRelations({ notes, samples }, (r) => ({
      notes: { samples: r.many.samples() },
      samples: { note: r.one.notes({ from: r.samples.noteId, to: r.notes.id }) },
    }))
  : undefined
