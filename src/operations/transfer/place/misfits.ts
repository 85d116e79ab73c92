import { quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { oidArray } from '../../../postgres/predicates.js'
import { quoteText } from '../../../sql/quoting.js'
import { type Misfit, showName } from '../tenant-copy.js'
import type { Transfer } from '../transfer.js'
import { isRefusal } from './refusals.js'
import { type PlaceTable, tenantRowsIn } from './tables.js'

/** A query for the functions in a stored expression. pg_depend does not list Postgres's own. */
const functionsIn = (tree: string) =>
  `select p.* from regexp_matches(${tree}::text, ':(?:op)?funcid (\\d+)', 'g') as id join pg_proc p on p.oid = id[1]::oid`

/** The expression calls a function that did not come with Postgres, and so may read any table, whatever it declares. */
export const callsUsersCode = (tree: string) =>
  `exists (select from (${functionsIn(tree)}) as p where oid >= 16384 and prolang <> (select oid from pg_language where lanname = 'c'))`

/** A condition on pg_constraint `k`: a stored row need not meet it, since it was never checked or its answer can change. */
export const MAY_BE_UNMET = `(k.contype in ('c', 'n') and (not k.convalidated or k.conbin::text ~ '[{](SQLVALUEFUNCTION|COERCEVIAIO)'
  or exists (select from (${functionsIn('k.conbin')}) as p where provolatile <> 'i') or ${callsUsersCode('k.conbin')}))`

/** The constraints that would refuse some of the tenant's rows if these were inserted today. */
export async function findMisfits(session: AdminSession, tables: readonly PlaceTable[]): Promise<Misfit[]> {
  const doubtful = await session.select<{ oid: string; name: string; columns: string; isMet: string }>(`
    with recursive typed(relid, name, type, value) as (
      select attrelid, attname, atttypid, quote_ident(attname) collate "C" from pg_attribute
      where attrelid = any(${oidArray(tables)}) and attnum > 0 and not attisdropped and atttypid >= 16384
      union select relid, name, case typtype when 'd' then typbasetype else typelem end,
        case typtype when 'd' then value else format('unnest(%s)', value) end
      from typed join pg_type t on t.oid = type where typtype = 'd' or typcategory = 'A'
    )
    select conrelid::text as oid, conname as name, '*' as columns, coalesce(pg_get_expr(conbin, conrelid),
      (select format('%I is distinct from null', attname) from pg_attribute where attrelid = conrelid and attnum = conkey[1])) as "isMet"
    from pg_constraint k where conrelid = any(${oidArray(tables)}) and ${MAY_BE_UNMET}
    union all
    select relid::text, conname, value || ' as value', pg_get_expr(conbin, 0)
    from typed join pg_constraint k on contypid = type where contype = 'c' and ${MAY_BE_UNMET}
    union all
    select conrelid::text, conname, '*', (
      select format('%s or exists (select from %s as theirs where %s)', string_agg(format('held.%I is null', a.attname), ' or '),
        confrelid::regclass, string_agg(format('theirs.%I = held.%I', b.attname, a.attname), ' and '))
      from unnest(conkey, confkey) as pair(own, other)
      join pg_attribute a on a.attrelid = conrelid and a.attnum = own join pg_attribute b on b.attrelid = confrelid and b.attnum = other)
    from pg_constraint where conrelid = any(${oidArray(tables)}) and contype = 'f' and not convalidated`)

  const byOid = new Map(tables.map((table) => [table.oid, table]))
  const misfits: Misfit[] = []
  for (const { oid, name, columns, isMet } of doubtful) {
    const table = byOid.get(oid)
    if (table === undefined) continue
    const isUnmet = await session
      .queryAside(
        `select from (select ${columns} from ${tenantRowsIn(session, table)}) as held where not (${isMet}) limit 1`,
      )
      .then(
        (rows) => rows.length > 0,
        (error: unknown) => {
          if (!isRefusal(error)) throw error
          // A check may raise an error of its own. One that can't run on the bare rows, or can't write here, is left to the load.
          return !/^(?:42|25)/.test(error.code)
        },
      )
    if (isUnmet) misfits.push({ table: { schema: table.schema, name: table.name }, constraint: name })
  }
  return misfits
}

export const showMisfit = (table: string, constraint: string) =>
  `Table ${table} has old rows that don't meet the constraint ${quote(constraint)} today, and a table that tenants share can't take such rows. Correct them, or choose "schema" or "database" isolation.`

/** Row security does not apply to a foreign key's look-up, so a key without the tenant column can reach a neighbour's row. */
export async function warnOfStrayReferences({ warn }: Transfer, session: AdminSession, tables: readonly PlaceTable[]) {
  const shared = new Map(tables.filter(({ holding }) => holding === 'rows').map((table) => [table.oid, table]))
  if (shared.size === 0) return
  const oids = oidArray([...shared.values()])
  const keys = await session.select<{ name: string; own: string; other: string; isSet: string; isMatch: string }>(`
    select conname as name, conrelid::text as own, confrelid::text as other,
      string_agg(format('held.%I is not null', a.attname), ' and ') as "isSet",
      string_agg(format('theirs.%I = held.%I', b.attname, a.attname), ' and ') as "isMatch"
    from pg_constraint, unnest(conkey, confkey) as pair(own, other), pg_attribute a, pg_attribute b
    where contype = 'f' and convalidated and conrelid = any(${oids}) and confrelid = any(${oids})
      and (a.attrelid, a.attnum, b.attrelid, b.attnum) = (conrelid, pair.own, confrelid, pair.other)
    group by 1, 2, 3 having not bool_or(a.attname = ${quoteText(session.record.tenantColumn)} and a.attname = b.attname)`)
  for (const { name, own, other, isSet, isMatch } of keys) {
    const [held, theirs] = [shared.get(own), shared.get(other)]
    if (held === undefined || theirs === undefined) continue
    const strays =
      await session.query(`select from (select * from ${tenantRowsIn(session, held)}) as held where ${isSet}
      and not exists (select from (select * from ${tenantRowsIn(session, theirs)}) as theirs where ${isMatch}) limit 1`)
    if (strays.length === 0) continue
    warn(
      `Table ${showName(held)} has a row whose foreign key ${quote(name)} refers to a row that is not the tenant's. The copy loads only where that row exists. Correct the reference, and add the tenant column to the key.`,
    )
  }
}
