import { CLOSING_POLICY, CURRENT_TENANT, TENANT_SETTING } from '../../../postgres/markers.js'
import type { Policy, TenantColumn } from '../../../postgres/policies.js'
import { bindingCasts, EVERY_ACCESS, governing } from '../../../postgres/policies.js'
import {
  type Closure,
  dropClosingPolicies,
  granteesOf,
  isClosing,
  isTable,
  reopen,
  restoreComment,
  securityAfter,
} from './row-closure.js'
import { fixOf, type IsolationProblem, note } from './row-fixes.js'
import { isExempt, type Relation } from './row-relations.js'
import { needsCast, valueTypesOf } from './row-values.js'

export interface RelationVerdict {
  /** One for the relation, with a fix that mends all of it. */
  problem: IsolationProblem | undefined
  /** Whether the role can use it although it has a problem. If not, a migration has closed it. */
  isOpen: boolean
  /** The types that a tenant's value goes through here. */
  types: string[]
}

interface Fault {
  sentence: string
  /** Statements and notes. */
  steps: string[]
}

/** Whether one relation keeps `row` tenants apart, for the role that it was read for. */
export function judgeRelation(
  relation: Relation,
  columnName: string,
  sharedTables: readonly string[],
): RelationVerdict {
  const { name, closure, column, isReachable } = relation
  const isShared = isExempt(relation, sharedTables)
  const faults = isShared ? [] : faultsOf(closure ? asReopened(relation, closure) : relation, columnName)
  const types = isShared || !column || !isTable(relation) ? [] : typesOf(relation, column)
  if (!closure && faults.length === 0) return { problem: undefined, isOpen: false, types }

  const sentences = faults.map(({ sentence }) => sentence)
  const steps = faults.flatMap((fault) => fault.steps)
  if (closure && faults.length > 0) {
    sentences.push('A migration has closed it to the tenants until that is mended.')
    steps.push(note('The rest reopens it by hand. A migration can leave it out.'), ...reopenAfterFix(relation, closure))
  } else if (closure) {
    sentences.push(`A migration closed ${name} to the tenants, and it is still closed although it is in order now.`)
    steps.push(note('Run "tenantry migrate", or:'), ...reopen(relation, closure))
  }
  const isOpen = isReachable && !isShared && !isHeldShut(relation)
  return { problem: { problem: sentences.join(' '), fix: fixOf(...steps) }, isOpen, types }
}

function isHeldShut({ policies, isEnabled, isForced, roleOwns }: Relation): boolean {
  const shuts = ({ name, isPermissive, applies }: Policy) => name === CLOSING_POLICY && !isPermissive && applies
  return policies.some(shuts) && isEnabled && (isForced || !roleOwns)
}

function asReopened(relation: Relation, closure: Closure): Relation {
  const policies = relation.policies.filter((policy) => !isClosing(policy))
  return { ...relation, ...securityAfter(relation, closure), policies }
}

/** These come last in a fix, so that the relation is never open while the statements run one by one. */
function reopenAfterFix(relation: Relation, closure: Closure): string[] {
  if (relation.kind === 'm' || relation.kind === 'f') return [restoreComment(relation, closure)]
  return isTable(relation) && relation.column ? dropClosingPolicies(relation) : reopen(relation, closure)
}

function typesOf({ policies }: Relation, column: TenantColumn): string[] {
  const expressions = policies.flatMap(({ applies, using, check }) => (applies ? [using, check] : []))
  return [...valueTypesOf(column), ...expressions.flatMap((text) => (text && bindingCasts(text, column)) || [])]
}

function faultsOf(relation: Relation, columnName: string): Fault[] {
  const { name, kind, column } = relation
  const share = 'If every tenant may use all of it, list it in "sharedTables".'
  if (kind === 'v') {
    if (relation.isInvokerView) return []
    const sentence = `View ${name} reads its tables with its owner's rights.`
    const steps = [`ALTER VIEW ${name} SET (security_invoker = true)`, note('This needs Postgres 15 or later.')]
    return [{ sentence, steps }]
  }
  if (kind === 'm' || kind === 'f') {
    const sentence = `${kind === 'm' ? 'Materialized view' : 'Foreign table'} ${name} can't have row-level security.`
    return [{ sentence, steps: [note(share), ...revokeSteps(relation)] }]
  }
  if (column) return [...policyFaults(relation, column), ...securityFaults(relation)]
  const advice = 'Give it tenantId() and tenantPolicy(), or set "tenantColumn" to the column that it has.'
  const steps = [note(advice), note(share), ...revokeSteps(relation)]
  return [{ sentence: `Table ${name} has no ${columnName} column.`, steps }]
}

function revokeSteps({ name, role, grants, isReachable }: Relation): string[] {
  const revoke = `REVOKE ALL ON ${name} FROM ${grants.length > 0 ? granteesOf(grants) : role}`
  // With no grant on the relation itself, only these roles can give it.
  const isImplied = isReachable && grants.length === 0
  return [
    note('If no tenant needs it:'),
    isImplied ? `REVOKE pg_read_all_data, pg_write_all_data FROM ${role}` : revoke,
  ]
}

function securityFaults({ name, role, isEnabled, isForced, roleOwns }: Relation): Fault[] {
  if (!isEnabled) {
    const steps = [`ALTER TABLE ${name} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`]
    return [{ sentence: `Table ${name} has row-level security off.`, steps }]
  }
  if (isForced || !roleOwns) return []
  const sentence = `Role ${role} has the rights of the owner of ${name}, so the table's policies don't apply to it.`
  return [{ sentence, steps: [`ALTER TABLE ${name} FORCE ROW LEVEL SECURITY`] }]
}

/** A row passes if any permissive policy lets it and every restrictive one does. */
function policyFaults({ name: table, policies: all }: Relation, column: TenantColumn): Fault[] {
  const policies = all.filter(({ applies }) => applies)
  const leaks = new Set<string>()
  let hasBound = false
  for (const access of EVERY_ACCESS) {
    const judged = governing(policies, access).map((policy) => ({
      ...policy,
      bound: bindingCasts(policy.expression, column) !== undefined,
    }))
    hasBound ||= judged.some(({ bound }) => bound)
    if (judged.some(({ isPermissive, bound }) => !isPermissive && bound)) continue
    for (const { quotedName, isPermissive, bound } of judged) if (isPermissive && !bound) leaks.add(quotedName)
  }

  const isOwnRow = ownRowCondition(column)
  if (leaks.size > 0) {
    const requirement = `without requiring ${column.name} to equal ${TENANT_SETTING}`
    const sentence = [...leaks]
      .map((policy) => `Policy ${policy} on ${table} lets rows through ${requirement}.`)
      .join(' ')
    const restrict = `CREATE POLICY ${unusedName('tenant_only', all)} ON ${table} AS RESTRICTIVE USING (${isOwnRow})`
    return [{ sentence, steps: [restrict] }]
  }
  if (hasBound) return []
  // drizzle-kit push makes a policy with no expression, which lets nothing through.
  const empty = policies.find(({ command, isPermissive }) => command === '*' && isPermissive)
  const step = empty
    ? `ALTER POLICY ${empty.quotedName} ON ${table} USING (${isOwnRow}) WITH CHECK (${isOwnRow})`
    : `CREATE POLICY ${unusedName('tenant_isolation', all)} ON ${table} USING (${isOwnRow})`
  const sentence = `Table ${table} has no policy for this role that compares ${column.name} with ${TENANT_SETTING}.`
  return [{ sentence, steps: [step] }]
}

function ownRowCondition({ name, type }: TenantColumn): string {
  if (needsCast(type)) return `${name} = ${CURRENT_TENANT}::${type}`
  return `${name}${type === 'text' ? '' : '::text'} = ${CURRENT_TENANT}`
}

function unusedName(wanted: string, taken: readonly Policy[]): string {
  let name = wanted
  for (let number = 2; taken.some((policy) => policy.name === name); number++) name = `${wanted}_${number}`
  return name
}
