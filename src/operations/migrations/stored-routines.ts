import type { Queries } from '../../postgres/select.js'
import { IS_TENANT_SCHEMA } from '../../postgres/tables.js'
import type { TenantPath } from '../schema-rewriter/edits.js'

/** A function or a procedure in the database, whoever made it. */
export interface StoredRoutine {
  schema: string
  name: string
  definition: string
  /** Whether the role that migrates may replace it. */
  owned: boolean
  /** Whether a trigger on one of the tenant's tables runs it. */
  fired: boolean
  /** The names of the tables and views whose triggers, defaults or rules run it. */
  users: string[]
}

const WRITES = /\b(?:insert\s+into|delete\s+from|merge\s+into|truncate|update\s+(?:\S+\s+){1,4}set)\b/i
const EXECUTES = /\bexecute\s+(?!function\b|procedure\b|on\b)/i
/** The name after these words is being made, changed or dropped, and not called. */
const NOT_A_CALL = /\b(?:function|procedure|routine)\s+(?:if\s+exists\s+)?[\w$".]+/gi

export const mayWrite = (text: string) => WRITES.test(text) || EXECUTES.test(text)

/** Those that a `schema` tenant's statements could run, apart from extensions' and other tenants'. */
export async function readStoredRoutines(tx: Queries, { schema, sharedSchemas }: TenantPath): Promise<StoredRoutine[]> {
  // pg_depend has an index on an object's schema, and pg_proc has none.
  const rows = await tx.unsafe<(Omit<StoredRoutine, 'users'> & { users: string })[]>(
    `with space as materialized (
      select oid, nspname from pg_namespace n
      where nspname = $1::text::name or oid = pg_my_temp_schema() or (nspname = 'public' and $2::text = 'true')
        or (nspname !~ '^pg_' and nspname not in ('public', 'information_schema') and not ${IS_TENANT_SCHEMA})
    )
    select s.nspname::text as schema, p.proname::text as name, pg_get_functiondef(p.oid) as definition,
      pg_has_role(p.proowner, 'usage') and (s.oid = pg_my_temp_schema() or has_schema_privilege(s.oid, 'create')) as owned,
      used.*
    from space s
    join pg_depend d on d.refclassid = 'pg_namespace'::regclass and d.refobjid = s.oid and d.classid = 'pg_proc'::regclass
    join pg_proc p on p.oid = d.objid and p.prokind in ('f', 'p')
    join pg_language l on l.oid = p.prolang and l.lanname not in ('c', 'internal'),
    lateral (
      select coalesce(bool_or(t.oid is not null and home.nspname = $1::text::name), false) as fired,
        coalesce(json_agg(distinct lower(c.relname)), '[]')::text as users
      from pg_depend u
      left join pg_trigger t on u.classid = 'pg_trigger'::regclass and t.oid = u.objid
      left join pg_attrdef a on u.classid = 'pg_attrdef'::regclass and a.oid = u.objid
      left join pg_rewrite r on u.classid = 'pg_rewrite'::regclass and r.oid = u.objid
      join pg_class c on c.oid = coalesce(t.tgrelid, a.adrelid, r.ev_class)
      join space home on home.oid = c.relnamespace
      where u.refclassid = 'pg_proc'::regclass and u.refobjid = p.oid
    ) as used
    where not exists (select from pg_depend e where e.classid = 'pg_proc'::regclass and e.objid = p.oid and e.deptype = 'e')`,
    [schema, String(sharedSchemas.includes('public'))],
  )
  return rows.map((row) => ({ ...row, users: JSON.parse(row.users) }))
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
      const isUsed = (writes || /\bselect\b/.test(code)) && routine.users.some((user) => names.has(user))
      const isTrigger = /^ RETURNS trigger$/m.test(routine.definition)
      const isCalled = called.has(name) || code.includes(`"${name}"(`)
      if (reached.has(routine) || !(isTrigger ? writes && (routine.fired || isUsed) : isCalled || isUsed)) continue
      reached.add(routine)
      texts.push(routine.definition)
    }
  }
  return [...reached]
}
