import { resolve } from 'node:path'
import { type ConnectionTarget, readConnectionString } from '../connection-strings/connection-string.js'
import { CENTRAL_ID } from '../ids.js'
import type { CentralConfig, TenancyConfig, TenantRecord } from '../types.js'
import { NO_ENTRIES, NO_NAMES } from './check-defaults.js'
import { type Problem, show } from './problems.js'
import { DEFAULT_CONNECTIONS, DEFAULT_TENANT_COLUMN } from './schema.js'

export interface CheckedCentral {
  readonly central: CentralConfig | undefined
  /** Where its connection strings lead. */
  readonly targets: readonly ConnectionTarget[]
}

/** Checks the meaning of the key `central`. `tenantsMigrations` is the absolute path of the tenants' folder. */
export function checkCentral(
  written: TenancyConfig['central'],
  folder: string,
  tenantsMigrations: string | undefined,
  problems: Problem[],
): CheckedCentral {
  if (written === undefined) return { central: undefined, targets: [] }
  const report = (key: string, message: string) => void problems.push({ path: ['central', key], message })
  const check = (key: 'connectionString' | 'adminConnectionString') => {
    const url = written[key]?.trim()
    if (url === undefined) return undefined
    if (url.includes('{id}')) return report(key, 'has "{id}", but this database belongs to no tenant. Write its name.')
    const read = readConnectionString(url)
    return typeof read === 'string' ? report(key, read) : { url, target: read.target }
  }

  const [main, admin] = [check('connectionString'), check('adminConnectionString')]
  if (main && admin && main.target.database !== admin.target.database) {
    const [ours, theirs] = [show(admin.target.database), show(main.target.database)]
    const problem = `names the database ${ours}, but connectionString names ${theirs}. Both must lead to one database.`
    report('adminConnectionString', problem)
  }

  const path = written.migrations?.trim()
  const migrations = path ? resolve(folder, path) : undefined
  if (path === '') report('migrations', 'must be the path of a folder.')
  else if (migrations !== undefined && migrations === tenantsMigrations) {
    report('migrations', "is the tenants' folder of migrations. Give the central database a folder of its own.")
  }
  return {
    central: main && Object.freeze({ record: centralRecord(main.url, admin?.url), migrations }),
    targets: [main, admin].flatMap((each) => each?.target ?? []),
  }
}

/** The record of a database that belongs to no tenant. */
export function centralRecord(connectionString: string, adminConnectionString?: string): TenantRecord {
  return Object.freeze({
    id: CENTRAL_ID,
    name: CENTRAL_ID,
    hosts: NO_NAMES,
    settings: NO_ENTRIES,
    status: 'active',
    isolation: 'database',
    connectionString,
    adminConnectionString,
    databases: NO_ENTRIES,
    schemaName: undefined,
    sharedSchemas: NO_NAMES,
    sharedTables: NO_NAMES,
    tenantColumn: DEFAULT_TENANT_COLUMN,
    // To a tenant policy, an empty setting means that there is no tenant.
    tenantValue: '',
    limits: Object.freeze({ connections: DEFAULT_CONNECTIONS, concurrentRequests: undefined }),
  })
}
