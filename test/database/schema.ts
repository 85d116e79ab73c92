import { relations } from 'drizzle-orm'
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

export const notesRelations = relations(notes, ({ many }) => ({ samples: many(samples) }))
export const samplesRelations = relations(samples, ({ one }) => ({
  note: one(notes, { fields: [samples.noteId], references: [notes.id] }),
}))
