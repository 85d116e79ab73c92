import { z } from 'zod'
import { CLOSING_POLICY, CLOSURE_PREFIX, COMPANION_POLICY } from '../../../postgres/markers.js'
import type { Policy } from '../../../postgres/policies.js'
import type { Table } from '../../../postgres/tables.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'

/*
 * A migration that would leave a relation open to every tenant closes it before it commits. A table gets two policies
 * that raise an error. A view, a materialized view or a foreign table can't have policies, and loses its grants.
 * What is needed to reopen it is kept in a comment, which lives, is dumped and dies with the relation.
 * That comment is a stored format.
 */

/** A policy can't raise an error of its own, but the error for an unknown setting repeats the setting's name. */
const RAISE = "current_setting('tenantry.this_table_is_closed_until_it_is_isolated_or_shared')::boolean"

const Grant = z.object({
  /** Null for PUBLIC. */
  grantee: z.string().nullable(),
  privilege: z.enum(['SELECT', 'INSERT', 'UPDATE', 'DELETE']),
  column: z.string().nullable(),
  isGrantable: z.boolean(),
})
export type Grant = z.infer<typeof Grant>

/** The relation as it was before it was closed. */
const Closure = z.object({
  wasEnabled: z.boolean().default(true),
  wasForced: z.boolean().default(true),
  policyCount: z.number().default(0),
  grants: z.array(Grant).default([]),
  comment: z.string().nullable().default(null),
})
export type Closure = z.infer<typeof Closure>

type Closable = Table & { comment: string | null }

export const isClosing = ({ name }: Policy) => name === CLOSING_POLICY || name === COMPANION_POLICY
const policyCountOf = ({ policies }: Table) => policies.filter((policy) => !isClosing(policy)).length

export const isTable = ({ kind }: Closable) => kind === 'r' || kind === 'p'
export const granteesOf = (grants: readonly Grant[]) => [...new Set(grants.map(granteeOf))].join(', ')

const granteeOf = ({ grantee }: Grant) => (grantee === null ? 'PUBLIC' : quoteName(grantee))
const OBJECT = { r: 'TABLE', p: 'TABLE', v: 'VIEW', m: 'MATERIALIZED VIEW', f: 'FOREIGN TABLE' }

/** A comment that was lost or edited gives a closure that reopens nothing by mistake. */
export function readClosure(comment: string): Closure {
  try {
    return Closure.parse(JSON.parse(comment.slice(CLOSURE_PREFIX.length)))
  } catch {
    return Closure.parse({})
  }
}

/** Closes a table to `roles`. Other roles keep what they had, so that a report or an older application goes on. */
export function closeTable(table: Closable, roles: readonly string[], forces: boolean): string[] {
  const { name, isEnabled, isForced } = table
  const to = roles.map(quoteName).join(', ')
  const saved = JSON.stringify({ wasEnabled: isEnabled, wasForced: isForced, policyCount: policyCountOf(table) })
  // With no permissive policy Postgres skips the restrictive ones, and the table would look empty rather than fail.
  const companion = `USING (CASE WHEN current_user IN (${roles.map(quoteText)}) THEN ${RAISE} ELSE ${!isEnabled} END)`
  return [
    `ALTER TABLE ${name} ENABLE ROW LEVEL SECURITY${forces ? ', FORCE ROW LEVEL SECURITY' : ''}`,
    ...dropClosingPolicies(table),
    `CREATE POLICY ${CLOSING_POLICY} ON ${name} AS RESTRICTIVE TO ${to} USING (${RAISE})`,
    `CREATE POLICY ${COMPANION_POLICY} ON ${name} ${companion}`,
    `COMMENT ON POLICY ${CLOSING_POLICY} ON ${name} IS ${quoteText(CLOSURE_PREFIX + saved)}`,
  ]
}

export function closeByRevoking({ name, kind, comment }: Closable, grants: readonly Grant[]): string[] {
  if (grants.length === 0) return []
  return [
    `REVOKE SELECT, INSERT, UPDATE, DELETE ON ${name} FROM ${granteesOf(grants)}`,
    `COMMENT ON ${OBJECT[kind]} ${name} IS ${quoteText(CLOSURE_PREFIX + JSON.stringify({ grants, comment }))}`,
  ]
}

/** A table's row security as reopening leaves it. Whoever has added a policy by hand meant it to stay on. */
export function securityAfter(table: Closable, closure: Closure): { isEnabled: boolean; isForced: boolean } {
  const isMended = policyCountOf(table) > closure.policyCount
  return {
    isEnabled: table.isEnabled && (isMended || closure.wasEnabled),
    isForced: table.isForced && (isMended || closure.wasForced),
  }
}

export function reopen(relation: Closable, closure: Closure): string[] {
  const { name } = relation
  if (!isTable(relation)) {
    const grants = closure.grants.map((grant) => {
      const what = grant.column === null ? grant.privilege : `${grant.privilege} (${quoteName(grant.column)})`
      return `GRANT ${what} ON ${name} TO ${granteeOf(grant)}${grant.isGrantable ? ' WITH GRANT OPTION' : ''}`
    })
    return [...grants, restoreComment(relation, closure)]
  }
  const { isEnabled, isForced } = securityAfter(relation, closure)
  return [
    ...dropClosingPolicies(relation),
    ...(isEnabled ? [] : [`ALTER TABLE ${name} DISABLE ROW LEVEL SECURITY`]),
    ...(isForced === relation.isForced ? [] : [`ALTER TABLE ${name} NO FORCE ROW LEVEL SECURITY`]),
  ]
}

export const dropClosingPolicies = ({ name }: Closable) =>
  [COMPANION_POLICY, CLOSING_POLICY].map((policy) => `DROP POLICY IF EXISTS ${policy} ON ${name}`)

export const restoreComment = ({ name, kind }: Closable, { comment }: Closure) =>
  `COMMENT ON ${OBJECT[kind]} ${name} IS ${comment === null ? 'NULL' : quoteText(comment)}`
