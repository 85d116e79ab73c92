/* SQL that runs, but seldom does what its author meant once there are tenants and a pool. */

import type { Isolation } from '../../../config/types.js'
import type { TokenList } from '../../../sql/token-list.js'
import { textOf } from './operands.js'
import { type SettingCall, TRUE } from './refusals.js'

export interface Warning {
  readonly under: readonly Isolation[]
  /** It is harmless in a unit of work, and in a script, which is one. */
  readonly onlyAlone?: true
  readonly message: string
}

const USE_PG_SETTINGS = 'To give each statement of a request or a job its settings, use the option pgSettings.'

const LASTING_SETTING: Warning = {
  under: ['database'],
  message: `SET and set_config(name, value, false) leave a setting on one of the tenant's connections. The request's next statement may not have it, and another user's may. ${USE_PG_SETTINGS}`,
}

const LOST_SETTING: Warning = {
  under: ['database', 'schema', 'row'],
  onlyAlone: true,
  message: `Outside a unit of work, SET LOCAL and set_config(name, value, true) end with their own statement, so the next statement does not have the setting. ${USE_PG_SETTINGS}`,
}

const COMPUTED_SETTING: Warning = {
  under: ['schema', 'row'],
  message: `The name given to set_config() is computed, so it can't be checked. If it is ever the role, the search path or a tenantry.* setting, the tenant reaches other tenants' rows. ${USE_PG_SETTINGS}`,
}

const SHARED_LOCK: Warning = {
  under: ['schema', 'row'],
  message:
    "An advisory lock belongs to the database, so tenants that share one wait for each other's locks, or skip their work. Use unitOfWork.lock(key), which is the tenant's own.",
}

const SHARED_CHANNEL: Warning = {
  under: ['schema', 'row'],
  message:
    "NOTIFY reaches every listener of the database, whichever tenant it serves. Put current_setting('tenantry.tenant_id') in the channel or the payload of pg_notify(), and let the listener check it.",
}

const ADVISORY_LOCK = /^pg_(?:try_)?advisory_xact_lock(?:_shared)?$/

/** Of a statement, or of one in a block. */
export function findWarnings(list: TokenList): Warning[] {
  const found = list.collect((at) => {
    const name = list.word(at + 1) === '(' ? (list.name(at) ?? '') : ''
    const warning = name === 'pg_notify' ? SHARED_CHANNEL : ADVISORY_LOCK.test(name) ? SHARED_LOCK : undefined
    return warning && !namesTenant(list) ? warning : undefined
  })
  if (list.word(0) === 'notify') found.push(SHARED_CHANNEL)
  if (list.word(0) === 'set') {
    const from = list.is(1, 'local', 'session') ? 2 : 1
    const isApplications = list.word(from + 1) === '.' || list.name(from)?.includes('.') || list.word(from) === 'role'
    if (list.word(1) === 'local') found.push(LOST_SETTING)
    else if (isApplications) found.push(LASTING_SETTING)
  }
  return found
}

const namesTenant = (list: TokenList) =>
  list.tokens.some(({ value }) => value === 'tenantry.tenant_id' || value === 'current_schema')

export function warningsOfCall(call: SettingCall, params: readonly unknown[]): Warning[] {
  const name = textOf(call.name, params)
  const found = name === undefined && !call.prefix ? [COMPUTED_SETTING] : []
  if (TRUE.test(textOf(call.isLocal, params) ?? '')) return call.isWholeStatement ? [...found, LOST_SETTING] : found
  // The application's own settings have a dot. One such as work_mem gives nobody another's rows.
  return name === undefined || name.includes('.') || name === 'role' ? [LASTING_SETTING] : found
}
