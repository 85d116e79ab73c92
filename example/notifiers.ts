import type { Logger } from 'fastify-tenantry'

export interface Notifier {
  readonly name: string
  noteAdded(id: number): void
}

/** What every tenant gets: a line in the log for each note. */
export class LogNotifier implements Notifier {
  readonly name: string = 'log'
  readonly #logger

  constructor({ logger }: { logger: Logger }) {
    this.#logger = logger
  }

  noteAdded(id: number) {
    this.#logger.info({ noteId: id }, 'note added')
  }
}

/** What the pro plan gets: one line for many notes. It has state, which no other tenant shares. */
export class DigestNotifier implements Notifier {
  readonly name: string = 'digest'
  readonly #logger
  readonly #waiting: number[] = []

  constructor({ logger }: { logger: Logger }) {
    this.#logger = logger
  }

  noteAdded(id: number) {
    if (this.#waiting.push(id) >= 10) this.flush()
  }

  flush() {
    if (this.#waiting.length > 0) this.#logger.info({ noteIds: this.#waiting.splice(0) }, 'notes added')
  }
}
