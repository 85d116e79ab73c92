import { StatementRefused } from '../../../errors.js'
import type { TokenList } from '../../../sql/token-list.js'
import { type Operand, operandOf, textOf } from './operands.js'
import { DECIDED_BY_ISOLATION } from './refusals.js'

/** A call of `set_config(name, value, is_local)`. */
export interface SettingCall {
  readonly name: Operand | undefined
  readonly isLocal: Operand | undefined
}

const GUARDED_SETTING = /^(?:search_path|role|session_authorization|tenantry\..*)$/is
export const TRUE = /^\s*(?:t|true|y|yes|on|1)\s*$/i

export function findSettingCalls(list: TokenList): SettingCall[] {
  return list.collect((at) => {
    const args = list.name(at) === 'set_config' ? list.callAt(at)?.args : undefined
    return args && { name: operandOf(list, args[0]), isLocal: operandOf(list, args[2]) }
  })
}

export function refuseSettingCalls(calls: readonly SettingCall[], params: readonly unknown[]): void {
  for (const call of calls) {
    const name = textOf(call.name, params)
    if (name !== undefined && GUARDED_SETTING.test(name)) throw new StatementRefused(DECIDED_BY_ISOLATION)
    if (!TRUE.test(textOf(call.isLocal, params) ?? '')) {
      throw new StatementRefused(
        'Unless its third argument is true, set_config() leaves the setting on the connection, where the next tenant would inherit it. Use set_config(name, value, true) in a unit of work.',
      )
    }
    if (name === undefined) {
      throw new StatementRefused(
        "The name given to set_config() is computed, so it can't be checked against the tenant's isolation. Use set_config(name, value, true) with a literal or a parameter for the name.",
      )
    }
  }
}
