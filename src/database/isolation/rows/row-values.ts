import { quote } from '../../../errors.js'
import type { TenantColumn } from '../../../postgres/policies.js'
import type { IsolationProblem } from './row-fixes.js'

/*
 * A cast can make two values one: '01' and '1', a UUID in two cases, two texts that a varchar(n) cuts short. So a
 * tenant is served only if its value is spelled as the type itself would print it. Two such spellings are never
 * equal, and no tenant has to be compared with the others.
 */

/** A type that the tenant's value goes through, and one table where it does. */
export interface ValueType {
  type: string
  table: string
}

/** Stands for text under a collation that ignores case or accents. */
const LOOSE_TEXT = 'text with a nondeterministic collation'
const INTEGER_BITS = new Map([
  ['smallint', 16],
  ['integer', 32],
  ['bigint', 64],
])

export const valueTypesOf = ({ type, isLoose }: TenantColumn) => (isLoose ? [type, LOOSE_TEXT] : [type])

/** Whether an index on a column of this type serves only a setting that is cast to it. */
export const needsCast = (type: string) => type === 'uuid' || INTEGER_BITS.has(type)

/** What `type` demands, if `value` is not its own spelling there. */
function demandOf(type: string, value: string): string | undefined {
  const unless = (fits: boolean, demand: string) => (fits ? undefined : demand)
  const bits = INTEGER_BITS.get(type)
  if (bits !== undefined) {
    const fits = /^-?\d+$/.test(value) && String(BigInt.asIntN(bits, BigInt(value))) === value
    return unless(fits, `a whole number within the range of ${type}, with no plus sign or leading zero`)
  }
  if (type === 'uuid') {
    return unless(/^[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}$/.test(value), 'a UUID in lower case, with its hyphens')
  }
  if (/(?:^|\.)citext$/.test(type) || type === LOOSE_TEXT) {
    return unless(/^[\x21-\x40\x5b-\x7e]+$/.test(value), 'ASCII text in lower case, with no spaces')
  }
  const length = /^character(?: varying)?\((\d+)\)$/.exec(type)?.[1]
  return length && unless([...value].length <= Number(length), `text of at most ${length} characters`)
}

export function valueProblems(value: string, valueTypes: readonly ValueType[]): IsolationProblem[] {
  return valueTypes.flatMap(({ type, table }) => {
    const demand = demandOf(type, value)
    if (demand === undefined) return []
    return {
      problem: `The tenant's value ${quote(value)} does not fit ${table}, which holds or compares it as ${type}.`,
      fix: `Set the tenant's "tenantValue" to what its rows hold, written as ${demand}.`,
    }
  })
}
