import type { AdminSession } from '../../../postgres/admin-session.js'
import { OWN_PREFIX, TRIGGERS_SETTING } from '../../../postgres/markers.js'
import { isImplied, withPartitions } from '../../../postgres/predicates.js'
import { blankQuotes } from '../../../sql/token-list.js'
import type { PlaceTable } from '../place/tables.js'

/*
 * DISABLE TRIGGER would either silence a shared table's triggers for every tenant, or lock them all out until the load
 * commits, and session_replication_role needs a superuser. So for the length of a load, each trigger gets a
 * condition that only the load's transaction fails. One that a killed load left changes nothing for anyone else.
 */
export const SILENCE_TRIGGERS = `set local ${TRIGGERS_SETTING} = 'off'`

/** As Postgres prints it, so that it can be found again. The trigger's own condition follows, and a bracket. */
const GUARD = `COALESCE((NULLIF(current_setting('${TRIGGERS_SETTING}'::text, true), ''::text))::boolean, `

/** An SQL expression on pg_trigger `t`: the statement that gives the trigger its present state. */
export const TRIGGER_STATE = `format('alter table %s %s trigger %I', t.tgrelid::regclass,
  case t.tgenabled when 'O' then 'enable' when 'A' then 'enable always' when 'R' then 'enable replica' else 'disable' end, t.tgname)`

const INSERT_DELETE_OR_UPDATE = 4 | 8 | 16

export interface WriteTrigger {
  oid: string
  /** The oid of its table. */
  table: string
  definition: string
  /** The statements that drop it, and that give a new one its state and comment. */
  drop: string
  finish: string
  replaceable: boolean
}

export const isGuarded = ({ definition }: WriteTrigger) => definition.includes(`WHEN (${GUARD}`)

/** The trigger's definition, in a form that is the same with and without the guard, however Postgres has printed it. */
export function withoutGuard(definition: string): string {
  const guard =
    /WHEN \(COALESCE\(\(?NULLIF\(current_setting\('tenantry\.fire_triggers'.*?::boolean, (.*)\)\) (?=EXECUTE FUNCTION )/s
  return definition.replace(guard, (_, own: string) => (own === 'true' ? '' : `WHEN (${own}) `))
}

export function writeTriggers(session: AdminSession, tables: readonly { oid: string }[]): Promise<WriteTrigger[]> {
  return session.query<WriteTrigger>(`
    select g.oid::text as oid, g.tgrelid::text as table, pg_get_triggerdef(g.oid) as definition,
      format('drop trigger %I on %s', g.tgname, g.tgrelid::regclass) as drop,
      concat_ws(';', (
          select string_agg(${TRIGGER_STATE}, ';' order by t.oid) from pg_trigger t
          where t.tgname = g.tgname and t.tgenabled <> 'O'
            and (t.oid = g.oid or t.tgrelid in (select relid from pg_partition_tree(g.tgrelid)))),
        format('comment on trigger %I on %s is %L', g.tgname, g.tgrelid::regclass, obj_description(g.oid, 'pg_trigger'))
      ) as finish,
      g.tgconstraint = 0 and current_setting('server_version_num')::int >= 140000 as replaceable
    from pg_trigger g
    where g.tgrelid in (${withPartitions(tables)}) and g.tgtype & ${INSERT_DELETE_OR_UPDATE} <> 0 and g.tgenabled in ('O', 'A')
      and not g.tgisinternal and not starts_with(g.tgname, '${OWN_PREFIX}')
      and not ${isImplied('pg_trigger', 'g.oid')}
    order by g.oid`)
}

/** The statements that make the trigger anew, with or without the guard. */
export function remake({ definition, drop, finish, replaceable }: WriteTrigger, guarded: boolean): string[] {
  const unquoted = blankQuotes(definition)
  const each = / FOR EACH (?:ROW|STATEMENT) /.exec(unquoted)
  const end = unquoted.lastIndexOf('EXECUTE FUNCTION ')
  if (each === null || end < 0) throw new Error(`Can't read the definition of a trigger: ${definition}`)
  const start = each.index + each[0].length
  const written = definition.slice(start + 'WHEN ('.length, Math.max(start, end - ') '.length)) || 'true'
  const own = written.startsWith(GUARD) ? written.slice(GUARD.length, -1) : written
  const condition = guarded ? `${GUARD}${own})` : own
  const create = `${definition.slice(0, start)}${condition === 'true' ? '' : `WHEN (${condition}) `}${definition.slice(end)}`
  // Replacing does not wait for readers, as dropping does.
  return replaceable ? [create.replace('CREATE', 'CREATE OR REPLACE'), finish] : [drop, create, finish]
}

/** Turns the triggers off until the function that this gives is called. It locks the tables against other writers. */
export async function silenceTriggers(session: AdminSession, tables: readonly PlaceTable[]) {
  const triggers =
    tables.length === 0
      ? []
      : await session.query<{ disable: string; restore: string }>(`
    select format('alter table %s disable trigger %I', t.tgrelid::regclass, t.tgname) as disable, ${TRIGGER_STATE} as restore
    from pg_trigger t where t.tgrelid in (${withPartitions(tables)}) and not t.tgisinternal and not starts_with(t.tgname, '${OWN_PREFIX}')
    order by t.oid`)
  await session.run(triggers.map(({ disable }) => disable))
  return () => session.run(triggers.map(({ restore }) => restore))
}
