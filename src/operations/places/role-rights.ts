import { createHash } from 'node:crypto'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import { ownRoleOf } from '../../config/own-role.js'
import type { TenantRecord } from '../../config/types.js'
import { ProvisioningFailed } from '../../errors.js'
import type { AdminSession } from '../../postgres/admin-session.js'
import { placeOf } from '../../postgres/places.js'
import type { Queries } from '../../postgres/select.js'
import { quoteName, quoteText } from '../../sql/quoting.js'

/*
 * Where a tenant's own role has rights. It is granted its own place directly, and so the server can tell where it is in
 * use. What `schema` tenants share is granted to groups, since one object's grants overflow at about 2,450 roles.
 */

// These comments, and the groups' names, are stored in users' servers and may never change.
export const roleComment = (id: string) => `tenantry: role of tenant ${id}`
export const GROUP_COMMENT = 'tenantry: group of tenant roles'

const digestOf = (text: string) => createHash('sha256').update(text).digest('hex').slice(0, 12)

/** Starts the name of each group of the record's database. */
export const groupPrefixOf = ({ connectionString }: TenantRecord) =>
  `tenantry_${digestOf(parseConnectionString(connectionString).database)}_`

/** The group that may use a shared schema or, with none, connect to the database. */
const groupOf = (record: TenantRecord, schema = '') => groupPrefixOf(record) + digestOf(schema)

export function groupsOf(record: TenantRecord): string[] {
  if (record.isolation !== 'schema') return []
  return [groupOf(record), ...record.sharedSchemas.map((schema) => groupOf(record, schema))]
}

/** Who is granted a schema's objects in the place of the tenant's role, if that is a group. */
export function granteesOf(record: TenantRecord, schema: string | null): string[] | undefined {
  const isShared = schema !== null && schema !== record.schemaName && record.sharedSchemas.includes(schema)
  return isShared && ownRoleOf(record) !== undefined ? [groupOf(record, schema)] : undefined
}

export interface Role {
  name: string
  comment: string | null
  /** The databases in which it has a place. */
  databases: string[]
  /** Its schemas in the session's database. */
  schemas: string[]
  /** The databases in which it owns, or was granted, anything. */
  touched: string[]
  groups: string[]
  /** The session's database. */
  here: string
}

const HERE = '(select oid from pg_database where datname = current_database())'
const OF_ROLE = `s.refclassid = 'pg_authid'::regclass and s.refobjid = r.oid`

export async function readRoles({ select }: AdminSession, names: readonly string[]): Promise<Map<string, Role>> {
  const rows = await select<Role>(`
    select r.rolname as name, shobj_description(r.oid, 'pg_authid') as comment, current_database() as here,
      array(select distinct d.datname from pg_shdepend s
        join pg_database d on d.oid = case s.dbid when 0 then s.objid else s.dbid end
        where ${OF_ROLE} and s.deptype = 'a' and s.classid in ('pg_database'::regclass, 'pg_namespace'::regclass)
      ) as databases,
      array(select n.nspname from pg_shdepend s join pg_namespace n on n.oid = s.objid
        where ${OF_ROLE} and s.deptype = 'a' and s.classid = 'pg_namespace'::regclass and s.dbid = ${HERE}) as schemas,
      array(select distinct d.datname from pg_shdepend s join pg_database d on d.oid = s.dbid where ${OF_ROLE}) as touched,
      array(select pg_get_userbyid(roleid) from pg_auth_members where member = r.oid) as groups
    from pg_roles r where r.rolname = any(array[${names.map(quoteText).join()}]::name[])`)
  return new Map(rows.map((row) => [row.name, row]))
}

/**
 * The roles that were made for tenants of the session's database and are granted their places, under the user's name of
 * today or an earlier one.
 */
export function rolesAtPlaces({ select }: AdminSession, records: readonly TenantRecord[]) {
  const places = records.map(({ id, schemaName }) => ({ id, schema: schemaName, comment: roleComment(id) }))
  return select<{ id: string; name: string }>(`
    select distinct place.id, pg_get_userbyid(acl.grantee) as name
    from jsonb_to_recordset(${quoteText(JSON.stringify(places))}) as place(id text, schema name, comment text),
      aclexplode(case when place.schema is null then (select datacl from pg_database where oid = ${HERE})
        else (select nspacl from pg_namespace where nspname = place.schema) end) as acl
    where shobj_description(acl.grantee, 'pg_authid') = place.comment`)
}

/** What a place lacks. Each is a statement that mends it. */
export interface Openings {
  /** Lets the role in. */
  grant?: string
  /** Keeps every other tenant's role out. */
  revoke?: string
}

/** For tenants of the connection's database whose roles exist, in their order. */
export async function readOpenings(sql: Queries, records: readonly TenantRecord[]): Promise<Openings[]> {
  const places = records.map((record) => ({ role: ownRoleOf(record), schema: record.schemaName }))
  const rows = await sql.unsafe<{ database: string; open: boolean | null; admitted: boolean | null }[]>(
    `select current_database()::text as database,
      case when place->>'schema' is null then has_database_privilege('public', current_database(), 'connect')
        else has_schema_privilege('public', n.oid, 'usage, create') end as open,
      has_database_privilege(r.oid, current_database(), 'connect') as admitted
    from jsonb_array_elements($1::text::jsonb) with ordinality as places(place, position)
    left join pg_roles r on r.rolname = (place->>'role')::name
    left join pg_namespace n on n.nspname = (place->>'schema')::name
    order by position`,
    [JSON.stringify(places)],
  )
  return records.map((record, index) => {
    const { database = '', open, admitted } = rows[index] ?? {}
    const { schemaName } = record
    const isWhole = schemaName === undefined
    const grantee = quoteName(isWhole ? (ownRoleOf(record) ?? '') : groupOf(record))
    const place = isWhole ? `database ${quoteName(database)}` : `schema ${quoteName(schemaName)}`
    return {
      ...((!admitted || (isWhole && open)) && {
        grant: `grant connect, temporary on database ${quoteName(database)} to ${grantee}`,
      }),
      ...(open && { revoke: `revoke all on ${place} from public` }),
    }
  })
}

/** Lets the tenant's own role into its place, and keeps other tenants' roles out. Without such a role it does nothing. */
export async function closePlace(sql: Queries, record: TenantRecord): Promise<void> {
  if (ownRoleOf(record) === undefined) return
  const lacking = async () => (await readOpenings(sql, [record])).flatMap((each) => Object.values(each))
  const statements = await lacking()
  if (statements.length === 0) return
  await sql.unsafe(statements.join(';'))
  // Postgres only warns a role that grants or revokes what it does not own.
  if ((await lacking()).length === 0) return
  throw new ProvisioningFailed(
    `The admin role can't reserve ${placeOf(record)} for the tenant's role, as it is not the owner. Make it the owner, or run as the owner: ${statements.join('; ')}`,
  )
}
