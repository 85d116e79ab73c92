import { within } from '../../async.js'
import { servedUrls, type TenantUrl } from '../../config/conflicts/database-names.js'
import { CENTRAL_DATABASE, databasePartsOf, wouldShareData } from '../../config/conflicts/database-parts.js'
import { routeOf, showRoute } from '../../config/conflicts/resources.js'
import type { Neighbours } from '../../config/conflicts/tenant-index.js'
import type { Logger } from '../../log.js'
import { type DatabaseIdentity, identify, isSameDatabase, readIdentity } from '../../postgres/database-identity.js'
import { explain, isMissingDatabase } from '../../postgres/sqlstates.js'
import { timings } from '../../timings.js'
import { boundedCache } from '../bounded-cache.js'
import { unavailable } from '../failures.js'
import type { Databases } from '../types.js'
import type { CheckedConnection } from './checked-connection.js'
import { centralSuspect, MOST_SUSPECTS, type Suspect, suspectsOf, toSuspect } from './suspects.js'

const MOST_ROUTES = 10_000
const MOST_PAIRS = 50_000

type Answer = { identity: DatabaseIdentity } | { error: unknown }

/**
 * Keeps a tenant from being served out of a database in which it would share data with another. It compares what the
 * servers say, and writes nothing. Both tenants are refused, each by asking the other's URL, so the outcome is the same
 * in every process and after every restart. A tenant with no suspect pays for one query, once for its route.
 */
export class SharingCheck {
  readonly #own = boundedCache<DatabaseIdentity>(MOST_ROUTES)
  readonly #answers = boundedCache<Promise<Answer>>(MOST_ROUTES)
  /** What is known of two routes. `silent` is a suspect that did not answer, and need not. */
  readonly #pairs = boundedCache<'apart' | 'same' | 'silent'>(MOST_PAIRS)
  /** Who was served from a place, among the tenants that have more suspects than are asked. */
  readonly #residents = boundedCache<{ id: string; url: string }>(MOST_PAIRS)
  readonly #logged = boundedCache<true>(MOST_ROUTES, 60_000)
  #hasWarnedOfCrowd = false
  /** What its server calls the central database, once it has answered. */
  #centralName: string | undefined

  constructor(
    private readonly neighbours: () => Neighbours,
    private readonly withSessions: Databases['withSessions'],
    private readonly log: Logger,
  ) {}

  /** Rejects with `TENANT_UNAVAILABLE` unless the tenant may be served from that URL. */
  async require(own: TenantUrl, connection: CheckedConnection): Promise<void> {
    const { index, catalog, central } = this.neighbours()
    const route = routeOf(own.url)
    // A tenant that leads to the central database is refused alone, or it would take every tenant's logins with it.
    if (own.record.id === central?.id) return
    if (catalog === undefined && !central && index.records.size === 1 && index.records.has(own.record.id)) return
    const pairWith = (suspect: Suspect) => `${route}\0${suspect.route}`
    const look = async () => {
      const identity = await connection.read(readIdentity)
      this.#own.set(route, identity)
      return identity
    }

    const open: Suspect[] = []
    for (const suspect of this.#suspectsOf(own, this.#own.get(route) ?? (await look()))) {
      const known = this.#pairs.get(pairWith(suspect))
      if (known === 'silent' && !suspect.mustAnswer) this.#askLater(suspect, pairWith(suspect))
      else if (known !== 'apart') open.push(suspect)
    }
    if (open.length === 0) return

    // Under the cap, asking the others may need this very connection's place.
    connection.release()
    const answered = await Promise.all(open.map(async (suspect) => ({ suspect, answer: await this.#hear(suspect) })))
    const ours = await look()
    const refusals = answered.flatMap(
      ({ suspect, answer }) => this.#judge(own, ours, suspect, answer, pairWith(suspect)) ?? [],
    )
    if (refusals[0] === undefined) return
    const reason = `Statements are refused, because ${refusals[0]}`
    const tenantId = own.record.id
    if (!this.#logged.has(tenantId + reason)) {
      this.#logged.set(tenantId + reason, true)
      this.log.error({ tenantId }, reason)
    }
    throw unavailable(tenantId, new Error(reason))
  }

  /** Records what the answer shows, and gives the reason to refuse the tenant, if there is one. */
  #judge(own: TenantUrl, ours: DatabaseIdentity, suspect: Suspect, answer: Answer, pair: string): string | undefined {
    const both = `${showRoute(own.url)} of tenant "${own.record.id}" and ${showRoute(suspect.url)} of ${suspect.title}`
    const fix =
      suspect.title === CENTRAL_DATABASE
        ? 'Move the tenant to another database.'
        : 'Give each a database, a schema or a tenantValue of its own.'
    const shared = `${both} are one database, in which they would share data. ${fix}`
    if (suspect.title === CENTRAL_DATABASE && 'identity' in answer) this.#centralName = answer.identity.name
    if ('identity' in answer || isMissingDatabase(answer.error)) {
      const isSame = 'identity' in answer && isSameDatabase(answer.identity, ours)
      if (isSame === undefined) {
        this.#answers.delete(suspect.route)
        return `the server started while ${both} were being compared. The next statement compares them again.`
      }
      this.#pairs.set(pair, isSame ? 'same' : 'apart')
      return isSame ? shared : undefined
    }
    if (this.#pairs.get(pair) === 'same') return shared
    const doubt = `${both} may be one database, and the second can't be reached to tell: ${explain(answer.error)}`
    if (suspect.mustAnswer) return `${doubt}. Correct that connection string, or suspend its tenant.`
    // One server's outage must not stop the tenants of all others. The suspect asks in turn before it is served.
    this.#pairs.set(pair, 'silent')
    this.log.warn(
      { tenantId: own.record.id },
      `The tenant is served, although ${doubt}. It is asked again every minute.`,
    )
    return undefined
  }

  #suspectsOf(own: TenantUrl, seen: DatabaseIdentity): Suspect[] {
    const neighbours = this.neighbours()
    const { suspects, isComplete } = suspectsOf(own, seen, neighbours)
    const central = neighbours.central && centralSuspect(own, seen, neighbours.central, this.#centralName)
    if (central) suspects.push(central)
    if (isComplete) return suspects
    if (!this.#hasWarnedOfCrowd) {
      this.#hasWarnedOfCrowd = true
      this.log.warn(
        { tenantId: own.record.id },
        `More than ${MOST_SUSPECTS} other URLs could lead to this tenant's database. It is compared with ${MOST_SUSPECTS} of them, and with the tenants that this process serves. Run "tenantry doctor" after editing tenants by hand: it compares them all.`,
      )
    }
    for (const { part, group } of databasePartsOf(own.record)) {
      const place = seen.database + part
      const resident = this.#residents.get(place)
      const record = resident && resident.id !== own.record.id && neighbours.index.records.get(resident.id)
      if (record && servedUrls(record).includes(resident.url) && wouldShareData(own.record, record)) {
        suspects.push(toSuspect(own, { record, url: resident.url }))
      } else if (group === undefined || !record) this.#residents.set(place, { id: own.record.id, url: own.url })
    }
    return suspects
  }

  #hear(suspect: Suspect): Promise<Answer> {
    const answer = this.#ask(suspect)
    if (suspect.mustAnswer) return answer
    const late = () => ({ error: new Error(`It did not answer within ${timings.identityWaitMs} ms`) })
    return within(timings.identityWaitMs, answer, late)
  }

  /** Holds no statement up. Once the suspect answers, the tenant's next check compares the two. */
  #askLater(suspect: Suspect, pair: string): void {
    void this.#ask(suspect).then((answer) => {
      if ('identity' in answer && this.#pairs.get(pair) === 'silent') this.#pairs.delete(pair)
    })
  }

  #ask({ record, url, route }: Suspect): Promise<Answer> {
    const known = this.#answers.get(route)
    if (known) return known
    const asking = this.withSessions((sessions) => identify(sessions, { record, url }))
      .then(
        (identity): Answer => ({ identity }),
        (error: unknown) => ({ error }),
      )
      .finally(() => this.#answers.set(route, asking, { ttl: timings.identityAnswerMs }))
    this.#answers.set(route, asking)
    return asking
  }
}
