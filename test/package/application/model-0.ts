import { relations } from 'drizzle-orm'
import { createTenancy } from 'fastify-tenantry'
import { notes, samples } from './tables.js'

const schema = {
  notes,
  samples,
  ofNotes: relations(notes, ({ many }) => ({ samples: many(samples) })),
  ofSamples: relations(samples, ({ one }) => ({
    note: one(notes, { fields: [samples.noteId], references: [notes.id] }),
  })),
}

export type Model = typeof schema
export const model = { schema, drizzle: { casing: 'snake_case' } } as const

// @ts-expect-error This version of drizzle has no such option.
export const mistaken = () => createTenancy({ relations: schema })
