import { quoteText } from '../sql/quoting.js'
import { DRIZZLE_SCHEMA, FORMER_LEDGER, LEDGER } from './markers.js'

/* The pieces of SQL that queries of Postgres's catalog share. They call pg_class `c`, and pg_namespace `n`. */

export const RELATIONS = 'pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = c.relnamespace'
export const QUALIFIED = `format('%I.%I', n.nspname, c.relname)`

/** The schema is not one of Postgres's own. */
export const IS_USER_SCHEMA = `n.nspname !~ '^(pg_|information_schema$)'`

/** The schema is a `schema` tenant's, or was. */
export const IS_TENANT_SCHEMA = `(n.nspname not in ('${DRIZZLE_SCHEMA}', 'public')
  and exists (select from pg_class l where l.relnamespace = n.oid and l.relname = '${LEDGER}'))`

/** The table is a ledger of another name whose entries were copied. A wider table is none, and its comment is not read. */
export const IS_FORMER_LEDGER = `(c.relnatts <= 5 and obj_description(c.oid, 'pg_class') is not distinct from '${FORMER_LEDGER}')`

/** An extension made this row of one of the catalog's tables. */
export const isOfExtension = (catalog: string, oid: string) => `exists (
  select from pg_catalog.pg_depend member
  where member.classid = 'pg_catalog.${catalog}'::regclass and member.objid = ${oid} and member.deptype = 'e')`

/** The index or trigger is there because a constraint or a partition's parent has it. OFFSET keeps it an index look-up. */
export const isImplied = (catalog: string, oid: string) => `exists (
  select from pg_catalog.pg_depend part
  where part.classid = 'pg_catalog.${catalog}'::regclass and part.objid = ${oid} and part.deptype in ('i', 'P') offset 0)`

/** The rights or the policy of `grantee`, where 0 is PUBLIC, apply to `role`. */
export const appliesTo = (grantee: string, role = 'current_user') =>
  `case when ${grantee} = 0 then true else pg_has_role(${role}, ${grantee}, 'usage') end`

export const textArray = (texts: readonly string[]) => `array[${texts.map(quoteText).join()}]::text[]`
export const oidArray = (relations: readonly { oid: string }[]) => `'{${relations.map(({ oid }) => oid)}}'::oid[]`

/** A query for the oids of these tables and of all their partitions. */
export const withPartitions = (tables: readonly { oid: string }[]) =>
  `select unnest(${oidArray(tables)}) union select relid::oid from unnest(${oidArray(tables)}) as root, pg_partition_tree(root)`

export const nameArray = (names: readonly string[]) => `${textArray(names)}::name[]`
