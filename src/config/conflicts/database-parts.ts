import { type Path, show } from '../checks/problems.js'
import type { TenantRecord } from '../types.js'

/** Something that a tenant uses in each database that it is served from. */
export interface DatabasePart {
  /** Names a part of the database, such as a schema. It is empty for the database as a whole. */
  readonly part: string
  /** Tenants may use the same part if they all do so in the same group. With none, it is the tenant's alone. */
  readonly group: string | undefined
  /** The key of the tenant to blame, if that is not the connection string. */
  readonly at?: Path
  /** The rest of a sentence about that key. */
  describe(database: string, other: string): string
}

/** The keys that decide which data a tenant sees. */
export const PLACE_KEYS = ['connectionString', 'isolation', 'schemaName', 'tenantColumn', 'tenantValue'] as const

export const samePlace = (one: TenantRecord, other: TenantRecord) => PLACE_KEYS.every((key) => one[key] === other[key])

export function clash(group: string | undefined, other: string | undefined): boolean {
  return group === undefined || group !== other
}

export function databasePartsOf({ isolation, schemaName, sharedSchemas, tenantValue }: TenantRecord): DatabasePart[] {
  const parts: DatabasePart[] = [
    { part: '', group: isolation === 'database' ? undefined : 'shared', describe: describeWhole },
  ]
  if (isolation === 'row') {
    const fix = 'Row tenants live in that schema, so keep it out of schemaName and sharedSchemas.'
    parts.push(schemaPart('public', 'row', undefined, fix), {
      // No schema has an empty name, so this is never taken for one.
      part: `\0\0${tenantValue}`,
      group: undefined,
      at: ['tenantValue'],
      describe: (database, other) =>
        `is ${show(tenantValue)} in ${database}, and so the tenant would share data with ${other}. Give each row ` +
        "tenant of a database a tenantValue of its own. The default is the tenant's id.",
    })
  }
  if (schemaName === undefined) return parts
  parts.push(schemaPart(schemaName, undefined, ['schemaName'], 'Give each tenant a schema of its own.'))
  sharedSchemas.forEach((name, i) => {
    if (name === schemaName) return
    parts.push(schemaPart(name, 'shared', ['sharedSchemas', i], "A shared schema may hold no tenant's own data."))
  })
  return parts
}

/** Whether two tenants would share data if they were in one database. */
export function wouldShareData(one: TenantRecord, other: TenantRecord): boolean {
  const theirs = databasePartsOf(other)
  return databasePartsOf(one).some(({ part, group }) =>
    theirs.some((their) => their.part === part && clash(group, their.group)),
  )
}

/** As the other party, in a message. */
export const CENTRAL_DATABASE = 'the central database'

function describeWhole(database: string, other: string): string {
  if (other === CENTRAL_DATABASE) {
    return `leads to ${database}, which is ${other}. No tenant may live there, under any isolation. Use another database.`
  }
  return (
    `leads to ${database}, and so would share data with ${other}. Under "database" isolation a tenant needs a ` +
    'database of its own; to share one, all its tenants need "isolation": "schema" or "row".'
  )
}

function schemaPart(name: string, group: DatabasePart['group'], at: Path | undefined, fix: string): DatabasePart {
  const describe = (database: string, other: string) =>
    `uses the schema ${show(name)} of ${database}, and so would share data with ${other}. ${fix}`
  return { part: `\0${name}`, group, ...(at && { at }), describe }
}
