import { within } from '../../async.js'
import type { Problem } from '../../config/checks/problems.js'
import { copyData } from '../../config/data.js'
import { normalizeHost } from '../../config/hosts.js'
import { normalizeId } from '../../config/ids.js'
import { MOST_TENANTS, TOO_MANY_TENANTS } from '../../config/limits.js'
import type { Logger } from '../../log.js'
import { isObject } from '../../options.js'
import { timings } from '../../timings.js'
import type { TenantStore } from '../store.js'
import type { Row, StoredTenants } from '../stored-tenants.js'

const MOST_ATTEMPTS = 3

/** Asks the user's store and puts the answers into `tenants`, unless something newer was heard in the meantime. */
export class StoreReader {
  /** When the store last vouched for each of its tenants, the longest ago first. */
  readonly checkedAt = new Map<string, number>()
  readonly #flights = new Map<string, Promise<unknown>>()
  /** Counts questions and notices, and so orders them. */
  #clock = 0
  readonly #asking = new Set<number>()
  /** The newest word of each tenant, kept while an older question is open. */
  readonly #heard = new Map<string, number>()
  #heardOfAll = 0
  #lastNotice = 0
  #ranks = 0

  constructor(
    private readonly store: TenantStore,
    private readonly tenants: StoredTenants,
    private readonly log: Logger,
  ) {}

  isAsking(key: string): boolean {
    return this.#flights.has(key)
  }

  async byId(id: string): Promise<void> {
    await this.#once(`id ${id}`, () => this.#askById(id).then(() => this.#askBlockers(id)))
  }

  async byHost(host: string): Promise<void> {
    await this.#once(`host ${host}`, async () => {
      let found: string | undefined
      await this.#ask(
        () => this.store.byHost(host),
        timings.storeLookupMs,
        (answer, tick, isLast) => {
          if (answer === undefined || answer === null) return isLast || this.#lastNotice < tick
          found = idOf(answer)
          const hosts = isObject(answer) && 'hosts' in answer && Array.isArray(answer.hosts) ? answer.hosts : []
          if (found === undefined || !hosts.some((own) => normalizeHost(own) === host)) {
            throw new Error(
              `The store's byHost answered with ${describe(answer)}, which does not have "${host}" in its hosts.`,
            )
          }
          return this.#accept([[found, answer]], tick)
        },
      )
      if (found !== undefined) await this.#askBlockers(found)
    })
  }

  /** Gives the ids that the store lists. */
  async list(): Promise<string[]> {
    const listed = new Map<string, unknown>()
    await this.#ask(
      () => this.store.list(),
      timings.storeListMs,
      (answers, tick) => {
        if (!Array.isArray(answers)) throw new Error("The store's list did not answer with an array.")
        if (answers.length > MOST_TENANTS) throw new Error(`The store ${TOO_MANY_TENANTS}`)
        if (this.#heardOfAll > tick) return false
        for (const answer of answers) {
          const id = idOf(answer)
          if (id !== undefined && !listed.has(id)) listed.set(id, answer)
          else this.log.error(`The store lists ${describe(answer)}${id ? ' twice' : ''}, which is passed over`)
        }
        this.#accept(listed, tick)
        return true
      },
    )
    // Only byId removes a tenant, so that a list which leaves some out can't end their requests.
    const unlisted = [...this.tenants.rows.keys()].filter((id) => !listed.has(id))
    while (unlisted.length > 0) await Promise.all(unlisted.splice(-10).map((id) => this.#askById(id)))
    return [...listed.keys()]
  }

  /** Says that a tenant, or with no id any, has changed: answers to the questions that are open no longer count. */
  notice(id: string | undefined): void {
    this.#lastNotice = ++this.#clock
    if (id === undefined) this.#heardOfAll = this.#clock
    else if (this.#asking.size > 0) this.#heard.set(id, this.#clock)
    if (id === undefined) this.#flights.clear()
    else this.#flights.delete(`id ${id}`)
    for (const stale of id === undefined ? this.checkedAt.keys() : [id]) {
      if (this.checkedAt.has(stale)) this.checkedAt.set(stale, Number.NEGATIVE_INFINITY)
    }
  }

  /** Takes `input` as the tenant once `save` has stored it, unless there may be newer word by then. */
  async write(id: string, input: unknown, save: () => unknown): Promise<void> {
    const [before, lastNotice] = [this.tenants.rows.get(id)?.json, this.#lastNotice]
    await save()
    const isQuiet = lastNotice === this.#lastNotice && before === this.tenants.rows.get(id)?.json
    this.notice(id)
    const tick = this.#clock
    if (isQuiet) this.#accept([[id, input]], tick)
    else await this.byId(id).catch(() => this.#accept([[id, input]], tick))
  }

  #askById(id: string): Promise<void> {
    return this.#ask(
      () => this.store.byId(id),
      timings.storeLookupMs,
      (answer, tick) => {
        if (answer !== undefined && answer !== null && idOf(answer) !== id) {
          throw new Error(`The store's byId answered with ${describe(answer)} when it was asked for "${id}".`)
        }
        return this.#accept([[id, answer ?? undefined]], tick)
      },
    )
  }

  /** A conflict may be with a record that the store has changed since. */
  async #askBlockers(id: string): Promise<void> {
    await Promise.all(this.tenants.blockersOf(id).map((blocker) => this.#askById(blocker)))
  }

  #once(key: string, start: () => Promise<unknown>): Promise<unknown> {
    const open = this.#flights.get(key)
    if (open) return open
    const flight = start().finally(() => this.#flights.get(key) === flight && this.#flights.delete(key))
    this.#flights.set(key, flight)
    return flight
  }

  /** Asks until `take` accepts an answer. */
  async #ask(
    question: () => unknown,
    timeoutMs: number,
    take: (answer: unknown, tick: number, isLast: boolean) => boolean,
  ) {
    for (let attempt = 1; attempt <= MOST_ATTEMPTS; attempt++) {
      const tick = ++this.#clock
      this.#asking.add(tick)
      try {
        if (take(await answerWithin(timeoutMs, question()), tick, attempt === MOST_ATTEMPTS)) return
      } finally {
        this.#asking.delete(tick)
        const [oldest = Number.POSITIVE_INFINITY] = this.#asking
        if (oldest > tick) for (const [id, heard] of this.#heard) if (heard < oldest) this.#heard.delete(id)
      }
    }
    throw new Error('The store changed faster than it answered.')
  }

  /** Whether none of the answers was out of date. */
  #accept(answers: Iterable<readonly [string, unknown]>, tick: number): boolean {
    const rows = new Map<string, Row | undefined>()
    const now = performance.now()
    let isCurrent = true
    for (const [id, answer] of answers) {
      if (Math.max(this.#heardOfAll, this.#heard.get(id) ?? 0) > tick) {
        isCurrent = false
        continue
      }
      if (!this.checkedAt.delete(id) && answer === undefined) continue
      if (this.#asking.size > 1) this.#heard.set(id, tick)
      if (answer !== undefined) this.checkedAt.set(id, now)
      const rank = this.tenants.rows.get(id)?.rank ?? ++this.#ranks
      rows.set(id, answer === undefined ? undefined : rowOf(answer, rank))
    }
    for (const id of this.checkedAt.keys()) {
      if (this.checkedAt.size <= MOST_TENANTS) break
      this.checkedAt.delete(id)
      rows.set(id, undefined)
    }
    this.tenants.apply(rows)
    return isCurrent
  }
}

export function answerWithin(ms: number, answer: unknown): Promise<unknown> {
  // `within` gives up a turn of the event loop after its timer, and `ms` includes that turn.
  return within(ms - 1, answer, () => Promise.reject(new Error(`The store gave no answer within ${ms} ms.`)))
}

function idOf(answer: unknown): string | undefined {
  return isObject(answer) && 'id' in answer && typeof answer.id === 'string' ? normalizeId(answer.id) : undefined
}

function describe(answer: unknown): string {
  const id = idOf(answer)
  return id === undefined ? 'a record with no valid id' : `tenant "${id}"`
}

/** Leaves out the null of an empty column. */
function rowOf(answer: unknown, rank: number): Row {
  const present = Object.fromEntries(Object.entries(answer ?? {}).filter(([, value]) => value !== null))
  const problems: Problem[] = []
  const json = JSON.stringify(copyData(present, [], problems))
  return problems.length === 0 ? { json, rank } : { json, rank, problems: problems.slice(0, 100) }
}
