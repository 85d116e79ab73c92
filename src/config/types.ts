export type TenantStatus = 'active' | 'suspended' | 'maintenance'
export type Isolation = 'database' | 'schema' | 'row'

/** A tenant as people write it: in the tenants file, in a store, or to `tenants.create`. */
export interface TenantInput {
  id: string
  name?: string
  hosts?: readonly string[]
  settings?: Readonly<Record<string, unknown>>
  status?: TenantStatus
  isolation?: Isolation
  connectionString?: string
  adminConnectionString?: string
  /** Makes the user in `connectionString` the tenant's own role. `false` turns off the one in `defaults`. */
  roleSecret?: string | false
  databases?: Readonly<Record<string, string>>
  schemaName?: string
  sharedSchemas?: readonly string[]
  sharedTables?: readonly string[]
  tenantColumn?: string
  tenantValue?: string
  limits?: { connections?: number; concurrentRequests?: number; statementTimeoutMs?: number }
}

/** The tenants file, or the same as an object. */
export interface TenancyConfig {
  $schema?: string
  identify?: { domains?: readonly string[]; header?: string; reserved?: readonly string[]; default?: string }
  defaults?: Omit<TenantInput, 'id' | 'name' | 'hosts'>
  migrations?: string
  pool?: Partial<PoolConfig>
  cache?: Partial<CacheConfig>
  catalog?: { connectionString: string }
  central?: { connectionString: string; adminConnectionString?: string; migrations?: string }
  tenants?: readonly TenantInput[]
}

/** A checked tenant, frozen all the way down, with defaults applied and variables expanded. It holds secrets. */
export interface TenantRecord {
  /** Lower case. */
  readonly id: string
  readonly name: string
  /** As `normalizeHost` gives them. */
  readonly hosts: readonly string[]
  readonly settings: Readonly<Record<string, unknown>>
  readonly status: TenantStatus
  readonly isolation: Isolation
  readonly connectionString: string
  readonly adminConnectionString: string | undefined
  /** Set by `roleSecret`, which is not kept: the role's password is in `connectionString`. Read it with `ownRoleOf`. */
  readonly hasOwnRole?: true
  readonly databases: Readonly<Record<string, string>>
  /** Set under `schema` isolation alone. */
  readonly schemaName: string | undefined
  readonly sharedSchemas: readonly string[]
  readonly sharedTables: readonly string[]
  /** The column that policies bind to the setting. */
  readonly tenantColumn: string
  /** What the setting carries for this tenant. */
  readonly tenantValue: string
  readonly limits: {
    readonly connections: number
    readonly concurrentRequests: number | undefined
    readonly statementTimeoutMs?: number
  }
}

export interface IdentifyConfig {
  /** As `normalizeHost` gives them. */
  readonly domains: readonly string[]
  /** Lower case, as are `reserved` and `default`. */
  readonly header: string | undefined
  readonly reserved: readonly string[]
  readonly default: string | undefined
}

export interface PoolConfig {
  /** A hard cap. Left out, the cap is 50 plus what the server can spare. */
  maxConnections?: number
  acquireTimeoutMs: number
  idleTimeoutMs: number
  prepare: boolean
}

export interface CacheConfig {
  maxTenants: number
  idleTimeoutMs: number
}

/** What the tenants file says about the deployment as a whole, checked and with defaults applied. */
export interface Deployment {
  readonly identify: IdentifyConfig
  readonly pool: Readonly<PoolConfig>
  readonly cache: Readonly<CacheConfig>
  /** An absolute path. */
  readonly migrations: string | undefined
  readonly central: CentralConfig | undefined
}

/** The database that belongs to no tenant. It holds secrets. */
export interface CentralConfig {
  /** The pool and the migrations work with records, so it has one, under an id that no tenant can have. */
  readonly record: TenantRecord
  /** An absolute path. */
  readonly migrations: string | undefined
}
