import type { Neighbours } from '../../../config/conflicts/tenant-index.js'
import type { TenantRecord } from '../../../config/types.js'
import type { Logger } from '../../../log.js'
import { timings } from '../../../timings.js'
import { boundedCache } from '../../bounded-cache.js'

const MOST_KEYS = 1000

/** What the guards need of a tenancy: its log, and its other tenants. */
export class GuardContext {
  readonly #warned = boundedCache<true>(MOST_KEYS)
  #schemas: { readonly names: ReadonlySet<string | undefined>; readonly at: number; readonly size: number } | undefined

  constructor(
    private readonly log: Logger,
    private readonly neighbours?: (() => Neighbours) | undefined,
  ) {}

  /** Once for the tenancy, since all its tenants run the same code. */
  warnOnce({ id }: TenantRecord, message: string): void {
    if (this.#warned.get(message)) return
    this.#warned.set(message, true)
    this.log.warn({ tenantId: id }, message)
  }

  /** Whether a tenant that this process knows of lives in a schema of that name, in whichever database. */
  isTenantSchema(name: string): boolean {
    const records = this.neighbours?.().index.records
    if (!records) return false
    const now = performance.now()
    if (this.#schemas?.size !== records.size || now - this.#schemas.at > timings.tenantSchemasMs) {
      const names = new Set(Array.from(records.values(), ({ schemaName }) => schemaName))
      this.#schemas = { names, at: now, size: records.size }
    }
    return this.#schemas.names.has(name)
  }
}
