import type { AdminSession } from '../../../postgres/admin-session.js'
import type { PortableName } from '../tenant-copy.js'
import { schemasAt } from './relations.js'

/** The tables in which an extension keeps rows of the tenant, by its own account, as pg_dump would find them. */
export async function filledExtensionTables(session: AdminSession): Promise<PortableName[]> {
  const tables = await session.query<PortableName & { rows: string }>(`
    select schema, relname::text as name, format('select from %I.%I %s', nspname, relname, condition) as rows
    from pg_extension, unnest(extconfig, extcondition) as config(relid, condition)
    join pg_class c on c.oid = relid join (${schemasAt(session.record)}) as n on space = relnamespace
    where own and relkind = 'r' and has_schema_privilege(space, 'usage') and has_table_privilege(c.oid, 'select')
    order by 1, 2`)
  const filled: PortableName[] = []
  for (const { rows, ...name } of tables) {
    if ((await session.query(`select where exists (${rows})`)).length > 0) filled.push(name)
  }
  return filled
}
