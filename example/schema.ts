import { relations } from 'drizzle-orm'
import { foreignKey, integer, pgTable, primaryKey, text, unique } from 'drizzle-orm/pg-core'
import { tenantId, tenantPolicy } from 'fastify-tenantry'

// `tenantId()` and `tenantPolicy()` are for the tenants that share these tables. The others don't mind them.

export const notes = pgTable(
  'notes',
  {
    id: integer('id').primaryKey().generatedAlwaysAsIdentity(),
    text: text('text').notNull(),
    tenantId: tenantId(),
  },
  (note) => [tenantPolicy(), unique('notes_of_tenant').on(note.tenantId, note.id)],
)

// Keys see past row security, so each of them includes the tenant.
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
