import { CENTRAL_ID } from '../../config/ids.js'
import type { TenantRecord } from '../../config/types.js'
import type { CheckedSettings } from '../../context.js'
import { TENANT_SETTING } from '../../postgres/markers.js'
import { quoteName, quoteText } from '../../sql/quoting.js'
import type { Command } from '../statements/driver-query.js'

const TIMEOUT = 'statement_timeout'
const MS_IN: Readonly<Record<string, number>> = { '': 1, ms: 1, s: 1000, min: 60_000, h: 3_600_000, d: 86_400_000 }

/**
 * The SQL that ties a statement to its tenant's data, and gives it the tenant's limit and its caller's `pgSettings`.
 * Postgres 15 and later plan a `row` tenant's query for that tenant's size, and Postgres 12 and 13 for an average tenant.
 */
export class IsolationSettings {
  /** Makes the settings in a transaction. Unlike `set_config`, `set local` leaves its isolation level open. */
  readonly inTransaction: readonly string[]
  readonly #inBatch: string
  /** As an SQL string. */
  readonly #tenantValue: string
  readonly #timeoutMs: number | undefined
  readonly #tag: string

  constructor(record: TenantRecord) {
    this.#tenantValue = quoteText(record.tenantValue)
    this.#timeoutMs = record.limits.statementTimeoutMs
    this.#tag = record.id === CENTRAL_ID ? '' : `/* tenant=${record.id.replace(/[^\w-]/g, '?')} */`
    const settings = [`set local ${TENANT_SETTING} = ${this.#tenantValue}`]
    const calls = [setConfig(TENANT_SETTING, this.#tenantValue)]
    if (record.isolation === 'schema') {
      // Unless it is named, the temporary schema comes first.
      const path = `${[record.schemaName ?? '', ...record.sharedSchemas].map(quoteName).join(', ')}, pg_temp`
      settings.push(`set local search_path = ${path}`)
      calls.push(setConfig('search_path', quoteText(path)))
    }
    if (this.#timeoutMs !== undefined) {
      // The server starts the clock anew for each statement of a batch, with the value that it has by then.
      settings.push(`set local ${TIMEOUT} = ${this.#timeoutMs}`)
      calls.push(setConfig(TIMEOUT, `'${this.#timeoutMs}'`))
    }
    this.inTransaction = settings
    this.#inBatch = selectAll(calls)
  }

  /** Makes the settings until the end of a batch, where `set local` would draw a warning. */
  inBatch(own?: CheckedSettings): Command {
    if (!own) return this.#inBatch
    const entries = this.#allowed(own)
    // As parameters, the values stay out of pg_stat_activity and pg_stat_statements.
    const calls = entries.map(([name], index) => ` or ${setConfig(name, `$${index + 1}`)} is null`)
    return { text: this.#inBatch + calls.join(''), values: entries.map(([, value]) => value) }
  }

  /** Replaces one caller's `pgSettings` by another's in a transaction, and takes no snapshot. */
  change(from: CheckedSettings | undefined, to: CheckedSettings | undefined): string[] {
    const set = (name: string, value: string) => `set local ${name.split('.').map(quoteName).join('.')} = ${value}`
    return [
      ...Array.from(from?.keys() ?? [], (name) =>
        set(name, String((name === TIMEOUT && this.#timeoutMs) || 'default')),
      ),
      ...this.#allowed(to).map(([name, value]) => set(name, quoteText(value))),
    ]
  }

  /** Gives the session of a `database` tenant the tenant's setting, and nothing else. */
  get forSession(): string {
    return selectAll([setConfig(TENANT_SETTING, this.#tenantValue, false)])
  }

  /** For a `database` tenant's statement that shares no transaction: what sets the session, and what resets it. */
  around(own: CheckedSettings | undefined, withLimit: boolean): [before: Command, after: string] {
    const limit = withLimit && this.#timeoutMs !== undefined ? [[TIMEOUT, String(this.#timeoutMs)] as const] : []
    const entries = [...limit, ...this.#allowed(own)]
    const calls = entries.map(([name], index) => ` or ${setConfig(name, `$${index + 1}`, false)} is null`)
    const names = [...entries.map(([name]) => name), TENANT_SETTING]
    // With null for a value, set_config resets.
    return [
      { text: this.forSession + calls.join(''), values: entries.map(([, value]) => value) },
      selectAll(names.map((name) => setConfig(name, 'null', false))),
    ]
  }

  /**
   * Names the tenant in pg_stat_activity and in the server's log. The tag comes first, since the view cuts a long text
   * short, and is an empty statement, which pg_stat_statements leaves out of the one text that it keeps for all tenants.
   */
  tagged(text: string): string {
    if (!this.#tag) return text
    // pg_hint_plan and some proxies read a statement's first comment.
    const at = text.startsWith('/*') ? text.indexOf('*/', 2) + 2 : 0
    return at > 1 ? `${text.slice(0, at)} ${this.#tag} ${text.slice(at)}` : `${this.#tag}; ${text}`
  }

  /** Makes a driver's error speak of the text as the application wrote it. */
  untag(error: unknown): void {
    const query: unknown = error instanceof Error && 'query' in error && error.query
    const at = this.#tag && typeof query === 'string' ? query.indexOf(this.#tag) : -1
    if (at < 0 || typeof query !== 'string') return
    const from = Math.max(0, at - 1)
    const length = this.#tag.length + 2
    const failed = error as { query: string; position?: string }
    failed.query = query.slice(0, from) + query.slice(from + length)
    if (Number(failed.position) > from + length) failed.position = String(Number(failed.position) - length)
  }

  /** A caller may shorten the tenant's limit, but not lift it. */
  #allowed(own: CheckedSettings | undefined): [string, string][] {
    const limit = this.#timeoutMs
    return [...(own ?? [])].filter(([name, value]) => name !== TIMEOUT || limit === undefined || isWithin(value, limit))
  }
}

function isWithin(duration: string, limitMs: number): boolean {
  const [, count, unit = ''] = /^\s*([\d.]+)\s*([a-z]*)\s*$/.exec(duration) ?? []
  const ms = Number(count) * (MS_IN[unit] ?? Number.NaN)
  return ms >= 1 && ms < limitMs
}

/** No call gives null, so every one is made, and the server has no column or row to send back. */
function selectAll(calls: readonly string[]): string {
  return `select where ${calls.map((call) => `${call} is null`).join(' or ')}`
}

function setConfig(name: string, value: string, isLocal = true): string {
  return `pg_catalog.set_config('${name}', ${value}, ${isLocal})`
}
