import { relations } from 'drizzle-orm'
import { foreignKey, integer, pgTable, primaryKey, text } from 'drizzle-orm/pg-core'
import { tenantId, tenantPolicy } from 'fastify-tenantry'

// `tenantId()` and `tenantPolicy()` are for the tenants that share these tables. The others don't mind them.
// Postgres checks a key against every tenant's rows, so each key starts with the tenant.

export const notes = pgTable(
  'notes',
  {
    id: integer('id').generatedAlwaysAsIdentity(),
    text: text('text').notNull(),
    tenantId: tenantId(),
  },
  (note) => [tenantPolicy(), primaryKey({ name: 'notes_by_tenant', columns: [note.tenantId, note.id] })],
)

export const tags = pgTable(
  'tags',
  { tenantId: tenantId(), noteId: integer('note_id').notNull(), name: text('name').notNull() },
  (tag) => [
    tenantPolicy(),
    primaryKey({ name: 'tags_once_per_note', columns: [tag.tenantId, tag.noteId, tag.name] }),
    foreignKey({ columns: [tag.tenantId, tag.noteId], foreignColumns: [notes.tenantId, notes.id] }).onDelete('cascade'),
  ],
)

export const notesRelations = relations(notes, ({ many }) => ({ tags: many(tags) }))

export const tagsRelations = relations(tags, ({ one }) => ({
  note: one(notes, { fields: [tags.tenantId, tags.noteId], references: [notes.tenantId, notes.id] }),
}))
