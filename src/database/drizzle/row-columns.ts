import { type HasDefault, type NotNull, sql } from 'drizzle-orm'
import { bigint, integer, pgPolicy, smallint, text, uuid, varchar } from 'drizzle-orm/pg-core'
import { DEFAULT_TENANT_COLUMN } from '../../config/checks/schema.js'
import { quote } from '../../errors.js'
import { quoteName } from '../../sql/quoting.js'

export const TENANT_SETTING = 'tenantry.tenant_id'

/** Null with no tenant, and so equal to nothing. The bare setting reads as '' once a transaction has used it. */
export const CURRENT_TENANT = `nullif(current_setting('${TENANT_SETTING}', true), '')`

const COLUMN_BUILDERS = {
  text: (name: string) => text(name),
  varchar: (name: string) => varchar(name),
  uuid: (name: string) => uuid(name),
  smallint: (name: string) => smallint(name),
  integer: (name: string) => integer(name),
  bigint: (name: string) => bigint(name, { mode: 'number' }),
}

type ColumnType = keyof typeof COLUMN_BUILDERS
type ColumnBuilder<Type extends ColumnType> = HasDefault<NotNull<ReturnType<(typeof COLUMN_BUILDERS)[Type]>>>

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
  return COLUMN_BUILDERS[type](name).notNull().default(sql.raw(value))
}

/**
 * The row-level security policy that lets a tenant read and write only its own rows. Give it the name and the type
 * of the tenant column, if they are not `tenant_id` and `text`.
 *
 * @example
 * tenantPolicy({ column: 'organization_id', type: 'uuid' })
 */
export function tenantPolicy({ column, type = 'text' }: { column?: string; type?: ColumnType } = {}) {
  const name = column === undefined || column === DEFAULT_TENANT_COLUMN ? DEFAULT_TENANT_COLUMN : quoteName(column)
  const isOwnRow = sql.raw(`${name} = ${currentTenantAs('tenantPolicy', type)}`)
  return pgPolicy('tenant_isolation', { as: 'permissive', for: 'all', using: isOwnRow, withCheck: isOwnRow })
}

function currentTenantAs(caller: string, type: ColumnType): string {
  if (!Object.hasOwn(COLUMN_BUILDERS, type)) {
    const types = Object.keys(COLUMN_BUILDERS).join(', ')
    throw new TypeError(`${caller}() was given the type ${quote(String(type))}. Use one of: ${types}.`)
  }
  return type === 'text' || type === 'varchar' ? CURRENT_TENANT : `${CURRENT_TENANT}::${type}`
}
