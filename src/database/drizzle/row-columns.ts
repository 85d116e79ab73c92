import type { HasDefault, NotNull } from 'drizzle-orm'
import type { bigint, integer, PgPolicy, smallint, text, uuid, varchar } from 'drizzle-orm/pg-core'
import { DEFAULT_TENANT_COLUMN } from '../../config/checks/schema.js'
import { quote } from '../../errors.js'
import { CURRENT_TENANT } from '../../postgres/markers.js'
import { quoteName } from '../../sql/quoting.js'
import { orm, pgCore } from '../drizzle-internals.js'

/** Taken from drizzle's functions, because the names of these types differ between its versions. */
interface ColumnBuilders {
  text: ReturnType<typeof text>
  varchar: ReturnType<typeof varchar>
  uuid: ReturnType<typeof uuid>
  smallint: ReturnType<typeof smallint>
  integer: ReturnType<typeof integer>
  bigint: ReturnType<typeof bigint<'number'>>
}

const COLUMN_BUILDERS = {
  text: (name: string) => pgCore.text(name),
  varchar: (name: string) => pgCore.varchar(name),
  uuid: (name: string) => pgCore.uuid(name),
  smallint: (name: string) => pgCore.smallint(name),
  integer: (name: string) => pgCore.integer(name),
  bigint: (name: string) => pgCore.bigint(name, { mode: 'number' }),
}

type ColumnType = keyof ColumnBuilders
type ColumnBuilder<Type extends ColumnType> = HasDefault<NotNull<ColumnBuilders[Type]>>

/**
 * The tenant column of a table for `row` isolation. It fills itself in.
 *
 * @example
 * const notes = pgTable('notes', { id: serial().primaryKey(), tenantId: tenantId() }, () => [tenantPolicy()])
 * @example
 * tenantId({ name: 'organization_id', type: 'uuid' })
 */
export function tenantId<Type extends ColumnType = 'text'>(options?: {
  /** The tenants' `tenantColumn`. Default: `tenant_id`. */
  name?: string
  /** Default: `text`. */
  type?: Type
}): ColumnBuilder<NoInfer<Type>>
export function tenantId({
  name = DEFAULT_TENANT_COLUMN,
  type = 'text',
}: {
  name?: string
  type?: ColumnType
} = {}): unknown {
  const value = currentTenantAs('tenantId', type)
  return COLUMN_BUILDERS[type](name).notNull().default(orm.sql.raw(value))
}

/**
 * The row-level security policy that lets a tenant read and write only its own rows. Give it the name and the type
 * of the tenant column, if they are not `tenant_id` and `text`.
 *
 * @example
 * tenantPolicy({ column: 'organization_id', type: 'uuid' })
 */
export function tenantPolicy({ column, type = 'text' }: { column?: string; type?: ColumnType } = {}): PgPolicy {
  const name = column === undefined || column === DEFAULT_TENANT_COLUMN ? DEFAULT_TENANT_COLUMN : quoteName(column)
  const isOwnRow = orm.sql.raw(`${name} = ${currentTenantAs('tenantPolicy', type)}`)
  return pgCore.pgPolicy('tenant_isolation', { as: 'permissive', for: 'all', using: isOwnRow, withCheck: isOwnRow })
}

function currentTenantAs(caller: string, type: ColumnType): string {
  if (!Object.hasOwn(COLUMN_BUILDERS, type)) {
    const types = Object.keys(COLUMN_BUILDERS).join(', ')
    throw new TypeError(`${caller}() was given the type ${quote(String(type))}. Use one of: ${types}.`)
  }
  return type === 'text' || type === 'varchar' ? CURRENT_TENANT : `${CURRENT_TENANT}::${type}`
}
