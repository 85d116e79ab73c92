import type { TenantRecord } from '../../config/types.js'
import { StatementRefused } from '../../errors.js'
import { checkSchemas } from './guards/foreign-schemas.js'
import type { GuardContext } from './guards/guard-context.js'
import { readSql } from './guards/reading.js'
import { CLIENT_COPY, refuseSettingCalls } from './guards/refusals.js'
import { warningsOfCall } from './guards/warnings.js'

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

/** The parameters of a COPY that has a stream to go to or come from. Any other COPY to the client is refused. */
export const FOR_A_STREAM: unknown[] = []

const QUERY = /^[\s(]*(?:select|insert|update|delete|with|values|merge|table)\s/i

/** A query that has none of these has nothing that a guard looks for, and is not read any further. */
const WORTH_READING = {
  database: /;|set_config/i,
  row: /;|set(?:_config|_limit|seed)|pg_|dblink|temp\b|temporary|u&/i,
  schema: /[;.]|set(?:_config|_limit|seed)|pg_|dblink|temp\b|temporary|u&|(?:next|curr|set)val|regclass/i,
}

/** Throws for SQL that would leave its connection unfit for the next borrower, or shed the tenant's isolation. */
export function toStatement(
  text: string,
  params: unknown[],
  arrays: RowArrays,
  prepare: boolean,
  record: TenantRecord,
  guards?: GuardContext,
  isInUnit = true,
): Statement {
  const { isolation } = record
  if (QUERY.test(text) && !WORTH_READING[isolation].test(text)) {
    return { texts: [text], params, arrays, prepare, kind: 'single' }
  }

  const { texts, form, refusals, warnings, settingCalls, schemas } = readSql(text)
  const refusal = refusals.find(
    (each) => each.under.includes(isolation) && !(each === CLIENT_COPY && params === FOR_A_STREAM),
  )
  if (refusal) throw new StatementRefused(refusal.message)
  if (isolation !== 'database') refuseSettingCalls(settingCalls, params)
  if (isolation === 'schema') checkSchemas(schemas, params, record, guards)

  const isAlone = !isInUnit && texts.length === 1 && form !== 'procedure'
  for (const { under, onlyAlone, message } of [
    ...warnings,
    ...settingCalls.flatMap((call) => warningsOfCall(call, params)),
  ]) {
    if (under.includes(isolation) && (isAlone || !onlyAlone)) guards?.warnOnce(record, message)
  }

  // With parameters the text goes whole, for the server to refuse as it does without us.
  if (texts.length > 1 && params.length === 0) return { texts, params, arrays, prepare, kind: 'script' }
  if (form === 'query') return { texts: [text], params, arrays, prepare, kind: 'single' }
  const kind = isolation === 'database' ? 'standalone' : form === 'procedure' ? 'script' : 'single'
  return { texts: [text], params, arrays, prepare: false, kind }
}
