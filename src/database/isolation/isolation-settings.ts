import type { TenantRecord } from '../../config/types.js'
import { TENANT_SETTING } from '../../postgres/markers.js'
import { quoteName, quoteText } from '../../sql/quoting.js'

/**
 * The SQL that ties a statement to its tenant's data. No setting outlives its transaction. Postgres 15 and later plan a
 * `row` tenant's query for that tenant's size, and Postgres 12 and 13 for an average tenant.
 */
export interface IsolationSettings {
  /** Makes the settings in a transaction. Unlike `set_config`, `set local` leaves its isolation level open. */
  readonly inTransaction: readonly string[]
  /** Makes the settings in a batch, where `set local` would draw a warning. */
  readonly inBatch: string
  /** As an SQL string. */
  readonly tenantValue: string
}

export function isolationSettings(record: TenantRecord): IsolationSettings {
  const tenantValue = quoteText(record.tenantValue)
  const settings = [`set local ${TENANT_SETTING} = ${tenantValue}`]
  const calls = [setConfig(TENANT_SETTING, tenantValue)]
  if (record.isolation === 'schema') {
    // Unless it is named, the temporary schema comes first.
    const path = `${[record.schemaName ?? '', ...record.sharedSchemas].map(quoteName).join(', ')}, pg_temp`
    settings.push(`set local search_path = ${path}`)
    calls.push(setConfig('search_path', quoteText(path)))
  }
  // No call gives null, so every one is made, and the server has no column or row to send back.
  const inBatch = `select where ${calls.map((call) => `${call} is null`).join(' or ')}`
  return { inTransaction: settings, inBatch, tenantValue }
}

function setConfig(name: string, quotedValue: string): string {
  return `pg_catalog.set_config('${name}', ${quotedValue}, true)`
}
