import { integer, pgTable, serial, text, timestamp } from 'drizzle-orm/pg-core'
import { tenantId, tenantPolicy } from 'fastify-tenantry'

export const notes = pgTable(
  'notes',
  { id: serial().primaryKey(), text: text().notNull(), tenantId: tenantId() },
  () => [tenantPolicy()],
)
export const samples = pgTable('samples', { noteId: integer('note_id'), at: timestamp({ withTimezone: true }) })

export const typed = pgTable('typed', {
  varchar: tenantId({ type: 'varchar' }),
  uuid: tenantId({ type: 'uuid' }),
  smallint: tenantId({ type: 'smallint' }),
  integer: tenantId({ type: 'integer' }),
  bigint: tenantId({ type: 'bigint' }),
})
