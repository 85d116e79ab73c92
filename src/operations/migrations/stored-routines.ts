import { IS_TENANT_SCHEMA, IS_USER_SCHEMA, isOfExtension, nameArray } from '../../postgres/predicates.js'
import type { RoutineDefinition } from '../../postgres/routines.js'
import { readDefinitions } from '../../postgres/routines.js'
import type { Queries } from '../../postgres/select.js'
import { selectOn } from '../../postgres/select.js'
import type { TenantPath } from '../schema-rewriter/edits.js'

export interface StoredRoutine extends RoutineDefinition {
  /** Whether a trigger on one of the tenant's tables runs it. */
  fired: boolean
}

const WRITES = /\b(?:insert\s+into|delete\s+from|merge\s+into|truncate|update\s+(?:\S+\s+){1,4}set)\b/i
const EXECUTES = /\bexecute\s+(?!function\b|procedure\b|on\b)/i
/** The name after these words is being made, changed or dropped, and not called. */
const NOT_A_CALL = /\b(?:function|procedure|routine)\s+(?:if\s+exists\s+)?[\w$".]+/gi

export const mayWrite = (text: string) => WRITES.test(text) || EXECUTES.test(text)

/** What an operation has found out about one database, and need not ask again for each of its thousands of tenants. */
export interface DatabaseMemo {
  /** The schemas that are no tenant's, apart from `public`. */
  otherSchemas?: string[]
}

/** Those that a `schema` tenant's statements could run, apart from extensions' and other tenants'. */
export async function readStoredRoutines(
  tx: Queries,
  { schema, sharedSchemas }: TenantPath,
  database: DatabaseMemo,
): Promise<StoredRoutine[]> {
  database.otherSchemas ??= (
    await selectOn(tx)<{ name: string }>(
      `select nspname as name from pg_namespace n where ${IS_USER_SCHEMA} and nspname <> 'public' and not ${IS_TENANT_SCHEMA}`,
    )
  ).map(({ name }) => name)
  const names = nameArray([schema, ...sharedSchemas, ...database.otherSchemas])
  const schemas = `select oid from pg_namespace where nspname = any(${names}) union all select pg_my_temp_schema()`
  // pg_depend has an index on an object's schema, and pg_proc has none.
  const inSchemas = `p.oid = any(array(
    select objid from pg_depend
    where refclassid = 'pg_namespace'::regclass and refobjid = any(array(${schemas})) and classid = 'pg_proc'::regclass))`
  const found = await readDefinitions(
    selectOn(tx),
    `${inSchemas} and not ${isOfExtension('pg_proc', 'p.oid')}`,
    schemas,
  )
  return found.map((each) => ({ ...each, fired: each.users.some((user) => user.byTrigger && user.schema === schema) }))
}

/**
 * The routines that `statement` may run, directly or through others. It errs on the side of too many: any write may
 * fire any of the tenant's triggers, by way of a cascade, a partition or a name that is put together at run time.
 */
export function routinesReached(statement: string, all: readonly StoredRoutine[]): StoredRoutine[] {
  const reached = new Set<StoredRoutine>()
  const texts = all.length > 0 ? [statement] : []
  for (const text of texts) {
    const code = text.replace(NOT_A_CALL, '').toLowerCase()
    const names = new Set(code.match(/[\w$\u0080-\uffff]+/g))
    const called = new Set(code.match(/(?<![\w$\u0080-\uffff])[\w$\u0080-\uffff]+(?="?\s*\()/g))
    const writes = WRITES.test(code)
    for (const routine of all) {
      const name = routine.name.toLowerCase()
      const isUsed = (writes || /\bselect\b/.test(code)) && routine.users.some((user) => names.has(user.name))
      const isTrigger = /^ RETURNS trigger$/m.test(routine.definition)
      const isCalled = called.has(name) || code.includes(`"${name}"(`)
      if (reached.has(routine) || !(isTrigger ? writes && (routine.fired || isUsed) : isCalled || isUsed)) continue
      reached.add(routine)
      texts.push(routine.definition)
    }
  }
  return [...reached]
}
