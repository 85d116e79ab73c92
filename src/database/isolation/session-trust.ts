/*
 * Whether a connection's session still holds its tenant's setting.
 *
 * The server doesn't report a change of that setting, and any function or trigger could make one. So a session is trusted
 * only while nothing but plain reads, which call no function of the application's, has run on it since it was set. A read
 * can still reach a function through a view, a policy or an operator. So no session is trusted in a database that stores
 * code which could change a setting.
 */

import { LRUCache } from 'lru-cache'
import { isPlainRead } from '../../moves/plain-read.js'
import { OWN_PREFIX } from '../../postgres/markers.js'
import { timings } from '../../timings.js'
import type { Connection } from '../pool/connection.js'
import type { Result } from '../statements/newer-arrays.js'
import type { Statement } from '../statements/statement.js'
import type { IsolationSettings } from './isolation-settings.js'

/** Every object below this is built into Postgres. */
const OWN = 'oid >= 16384'
/** How a stored expression shows a call of `set_config`. */
const SETS = "':funcid 2078 '"

/** Gives a row if there is such code. A function with a body in standard SQL has no source, and is taken for such. */
const FIND_SETTING_CODE = `select where exists (select from pg_catalog.pg_proc where ${OWN}
    and not pg_catalog.starts_with(proname, '${OWN_PREFIX}') and prolang not in (12, 13)
    and (prosrc = '' or prosrc ~* 'set_config|pg_settings|[[:<:]](reset|execute)[[:>:]]|[[:<:]]set[[:>:]][^;=]*tenantry'))
  or exists (select from pg_catalog.pg_rewrite where ${OWN} and ev_action::text ~ ${SETS})
  or exists (select from pg_catalog.pg_policy where polqual::text ~ ${SETS})`

const READ = /^[\s(]*(?:select|with)\s/i
const plainReads = new LRUCache<string, boolean>({
  max: 2000,
  maxSize: 2_000_000,
  sizeCalculation: (_, text) => text.length,
})
/** A longer text is seldom sent twice, and costs more to read than the batch that it would save. */
const LONGEST_READ = 10_000

/** Whether a statement can change its session only through stored code that it doesn't name. */
export function keepsSession(text: string): boolean {
  if (!READ.test(text) || text.length > LONGEST_READ) return false
  let isPlain = plainReads.get(text)
  if (isPlain === undefined) {
    isPlain = isPlainRead(text)
    plainReads.set(text, isPlain)
  }
  return isPlain
}

export function mayStoreCode({ kind, texts }: Statement): boolean {
  return kind !== 'single' && texts.some((text) => /\b(?:create|alter)\b/i.test(text))
}

interface SetUp {
  /** They go first in the batch of a plain read. */
  readonly commands: readonly string[]
  /** Call with the batch's results, if it has succeeded. */
  done(connection: Connection, results: readonly Result[]): void
}

/** One `database` tenant's trust in its direct connections to one database. */
export class SessionTrust {
  /** The last look at the stored code. */
  #look = { isClean: false, until: 0, generation: -1 }

  constructor(
    private readonly settings: IsolationSettings,
    private readonly migrations: { readonly generation: number },
  ) {}

  holdsFor(connection: Connection): boolean {
    return connection.trustedBy === this.#look && this.#isFresh()
  }

  /** How to make a session trusted, if any can be. */
  setUp(): SetUp | undefined {
    const last = this.#look
    const { forSession } = this.settings
    const isFresh = this.#isFresh()
    if (isFresh && !last.isClean) return undefined
    const { generation } = this.migrations
    const until = performance.now() + timings.sessionTrustMs
    return {
      commands: isFresh ? [forSession] : [forSession, FIND_SETTING_CODE],
      done: (connection, [, found]) => {
        // Otherwise another look has ended first, or a statement has since made this one worthless.
        const isLatest = this.#look === last
        if (isLatest && !isFresh) this.#look = { isClean: found?.length === 0, until, generation }
        connection.trustedBy = isLatest && this.#look.isClean ? this.#look : undefined
      },
    }
  }

  forgetStoredCode(): void {
    this.#look = { ...this.#look, until: 0 }
  }

  #isFresh(): boolean {
    return this.#look.generation === this.migrations.generation && performance.now() < this.#look.until
  }
}
