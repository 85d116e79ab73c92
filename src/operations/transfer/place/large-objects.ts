import { ProvisioningFailed, quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { oidArray } from '../../../postgres/predicates.js'
import { quoteName } from '../../../sql/quoting.js'
import { showName } from '../tenant-copy.js'
import { type PlaceTable, tenantRowsIn } from './tables.js'

/** A large object lies outside the rows, so a copy would have its number and not its bytes. */
export async function checkNoLargeObjects(session: AdminSession, tables: readonly PlaceTable[]): Promise<void> {
  if ((await session.query('select from pg_largeobject_metadata limit 1')).length === 0) return
  const refusal = (holder: string) =>
    new ProvisioningFailed(
      `${holder} large objects (pg_largeobject), which can't be carried. Keep such data in bytea columns.`,
    )

  // The columns that hold an oid, at any depth of domains, arrays and composite types.
  const columns = await session.query<{ oid: string; name: string }>(`
    with recursive part(relid, name, type) as (
      select attrelid, attname, atttypid from pg_attribute
      where attrelid = any(${oidArray(tables)}) and attnum > 0 and not attisdropped
      union select relid, name, inner_type from part join pg_type t on t.oid = type,
        unnest(array[typbasetype, typelem] || array(select atttypid from pg_attribute where attrelid = typrelid and attnum > 0)) as inner_type
    ) select relid::text as oid, name::text from part where type = 'oid'::regtype order by 1, 2`)
  for (const { oid, name } of columns) {
    const table = tables.find((each) => each.oid === oid)
    if (table === undefined) continue
    const found = await session.query(`
      select from (select ${quoteName(name)}::text as value from ${tenantRowsIn(session, table)}) as held,
        regexp_matches(value, '\\d+', 'g') as digits
      where digits[1] in (select oid::text from pg_largeobject_metadata) limit 1`)
    if (found.length > 0) throw refusal(`The column ${quote(name)} of table ${showName(table)} refers to`)
  }
  if (session.record.isolation === 'database') throw refusal('The database holds')
}
