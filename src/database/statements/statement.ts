import type { TenantRecord } from '../../config/types.js'
import { StatementRefused } from '../../errors.js'
import { refuseForeignSchemas } from './guards/foreign-schemas.js'
import { readSql } from './guards/reading.js'
import { refuseSettingCalls } from './guards/refusals.js'

/** Whether rows come as arrays, not as objects. With `raw`, their values are the bytes that the server sent. */
export type RowArrays = boolean | 'raw'

export interface Statement {
  /** One text, or one for each statement of a script. */
  readonly texts: readonly string[]
  readonly params: unknown[]
  readonly arrays: RowArrays
  /** The application asked for it to be prepared. */
  readonly prepare: boolean
  /**
   * `single`: shares a transaction with the tenant's settings. `script`: needs a unit of work, or it could commit halfway
   * and go on without those settings. `standalone`: may need to run outside any transaction, as `VACUUM` does.
   */
  readonly kind: 'single' | 'script' | 'standalone'
}

const QUERY = /^[\s(]*(?:select|insert|update|delete|with|values|merge|table)\s/i

/** A query that has none of these has nothing that a guard looks for, and is not read any further. */
const WORTH_READING = {
  database: /;/,
  row: /;|set(?:_config|_limit|seed)|pg_|dblink|temp\b|temporary|u&/i,
  schema: /[;.]|set(?:_config|_limit|seed)|pg_|dblink|temp\b|temporary|u&|(?:next|curr|set)val|reg(?:class|type|proc)/i,
}

/** Throws for SQL that would leave its connection unfit for the next borrower, or shed the tenant's isolation. */
export function toStatement(
  text: string,
  params: unknown[],
  arrays: RowArrays,
  prepare: boolean,
  record: TenantRecord,
): Statement {
  const { isolation } = record
  if (QUERY.test(text) && !WORTH_READING[isolation].test(text)) {
    return { texts: [text], params, arrays, prepare, kind: 'single' }
  }

  const { texts, form, refusals, settingCalls, schemas } = readSql(text)
  const refusal = refusals.find(({ under }) => under.includes(isolation))
  if (refusal) throw new StatementRefused(refusal.message)
  if (isolation !== 'database') refuseSettingCalls(settingCalls, params)
  if (isolation === 'schema') refuseForeignSchemas(schemas, params, record)

  // With parameters the text goes whole, for the server to refuse as it does without us.
  if (texts.length > 1 && params.length === 0) return { texts, params, arrays, prepare, kind: 'script' }
  if (form === 'query') return { texts: [text], params, arrays, prepare, kind: 'single' }
  const kind = isolation === 'database' ? 'standalone' : form === 'procedure' ? 'script' : 'single'
  return { texts: [text], params, arrays, prepare: false, kind }
}
