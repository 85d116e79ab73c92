import { asc } from 'drizzle-orm'
import type { TenantDatabase } from 'fastify-tenantry'
import type * as schema from './schema.js'
import { notes, tags } from './schema.js'

interface Context {
  db: TenantDatabase<typeof schema>
}

// No query names a tenant or passes a transaction round: `db` is the tenant's own, and joins the current unit of work.

export class NoteRepository {
  readonly #db

  constructor({ db }: Context) {
    this.#db = db
  }

  async add(text: string) {
    const [note] = await this.#db.insert(notes).values({ text }).returning({ id: notes.id, text: notes.text })
    if (!note) throw new Error('The insert returned no note.')
    return note
  }

  async list() {
    const found = await this.#db.query.notes.findMany({
      with: { tags: { orderBy: tags.name } },
      orderBy: asc(notes.id),
    })
    return found.map((note) => ({ id: note.id, text: note.text, tags: note.tags.map((tag) => tag.name) }))
  }
}

export class TagRepository {
  readonly #db

  constructor({ db }: Context) {
    this.#db = db
  }

  async add(noteId: number, names: readonly string[]) {
    if (names.length > 0) await this.#db.insert(tags).values(names.map((name) => ({ noteId, name })))
  }
}
