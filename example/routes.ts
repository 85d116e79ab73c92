import { sql } from 'drizzle-orm'
import type { FastifyInstance } from 'fastify'

// Postgres can't store the character U+0000 in text.
const text = (maxLength: number) => ({ type: 'string', minLength: 1, maxLength, pattern: '^[^\\u0000]*$' })

const newNote = {
  type: 'object',
  required: ['text'],
  properties: { text: text(10_000), tags: { type: 'array', maxItems: 20, items: text(50) } },
}

export async function routes(app: FastifyInstance) {
  app.get('/health', { config: { tenant: false } }, async () => ({ status: 'ok' }))

  app.get('/whoami', async (request) => {
    const { db, notifier } = request.diScope.cradle
    const [place] = await db.execute(sql`select current_database() as database, current_schema() as schema`)
    return { tenant: request.tenant?.id, isolation: request.tenant?.isolation, ...place, notifier: notifier.name }
  })

  app.get('/notes', async (request) => request.diScope.cradle.notes.list())

  // The two repositories commit or fail together: a repeated tag fails the second insert, which undoes the first.
  app.post<{ Body: { text: string; tags?: string[] } }>(
    '/notes',
    { schema: { body: newNote }, config: { unitOfWork: true } },
    async (request, reply) => {
      const { notes, tags, notifier, unitOfWork } = request.diScope.cradle
      const { text, tags: names = [] } = request.body
      const note = await notes.add(text)
      await tags.add(note.id, names)
      unitOfWork.afterCommit(() => notifier.noteAdded(note.id))
      return reply.code(201).send({ ...note, tags: names.toSorted() })
    },
  )
}
