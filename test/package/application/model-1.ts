import { defineRelations } from 'drizzle-orm'
import { createTenancy } from 'fastify-tenantry'
import * as schema from './tables.js'

const relations = defineRelations(schema, (r) => ({
  notes: { samples: r.many.samples({ from: r.notes.id, to: r.samples.noteId }) },
}))

export type Model = typeof relations
export const model = { schema, relations, drizzle: { jit: true } }

// @ts-expect-error This version of drizzle has no such option.
export const mistaken = () => createTenancy({ drizzle: { casing: 'snake_case' } })
// @ts-expect-error As in plain drizzle 1.0, tables alone give no db.query.
export const unrelated = () => createTenancy({ schema }).resolve('db').query.notes
