// What users may rely on. Append to these lists, and never remove or change an entry.

const words = (text) => text.trim().split(/\s+/)

export const EXPORTS = {
  'fastify-tenantry': words(`
    addToCollection asCollection asLogger bySetting createTenancy decorate default errorCodes fromRequest intercept
    perTenant tenantId tenantPolicy tenantry asCentralDb`),
  'fastify-tenantry/testing': words('createTestTenancy injectAs withOverrides withRollback'),
}

export const ENTRY_POINTS = words('. ./testing ./tenants.schema.json ./package.json')

export const METHODS = {
  tenancy: words('start close run forEach current resolve verify reload evict migrate stats'),
  unitOfWork: words('run afterCommit rollbackOnly lock'),
  tenants: words('list get create update remove export import clone move restore status'),
}

export const BUILT_INS = words('tenancy tenant connectionString db databases unitOfWork request reply')

/** Each option with the values that it must accept. `surface.test.ts` gives those that need live objects. */
export const OPTIONS = {
  createTenancy: {
    schema: [{}],
    services: [{}],
    configureTenant: [() => undefined],
    verify: ['first', 'all', false],
    drainTimeoutMs: [0, 1000],
    drizzle: [{ casing: 'snake_case', logger: false }, { casing: 'camelCase' }, { logger: { logQuery() {} } }],
    catalogPostgres: [{ keep_alive: 60 }],
    centralPostgres: [{ keep_alive: 60 }],
    results: ['postgres', 'node-postgres'],
    injectionMode: ['PROXY', 'CLASSIC'],
    asyncInit: [true, false],
    asyncDispose: [true, false],
    eagerInject: [true, false],
    postgres: [
      () => ({}),
      { ssl: false, sslnegotiation: 'postgres', channel_binding: 'prefer', require_auth: 'scram-sha-256' },
      { password: 'secret', pass: 'secret', target_session_attrs: 'primary', connection: { application_name: 'app' } },
      { socket() {}, onread: false, keep_alive: 60, unref_sockets: false, max_lifetime: 60 },
      { types: {}, transform: {}, infer: {}, fetch_types: true, query_timeout: 5, cancel_timeout: 5 },
      { debug() {}, onnotice() {}, onparameter() {}, onclose() {} },
    ],
  },
  plugin: {
    identifyBy: [[() => undefined]],
    identifyHook: ['onRequest', 'preParsing', 'preValidation', 'preHandler'],
    authorize: [() => true],
    exclude: [['/docs']],
    pgSettings: [() => ({ 'app.user_id': '1' })],
    unitOfWork: ['writes', false],
  },
  route: { tenant: [true, false, 'optional'], unitOfWork: [true, false, { readOnly: true }], authorize: [true, false] },
  unitOfWork: {
    propagation: ['join', 'nested', 'new'],
    isolationLevel: ['read uncommitted', 'read committed', 'repeatable read', 'serializable'],
    readOnly: [true, false],
    retries: [0, 3],
    timeoutMs: [60_000],
  },
  migrate: {
    tenants: [['acme']],
    dryRun: [true],
    createDatabases: [true],
    concurrency: [2],
    lockTimeoutMs: [0, 3000],
    markApplied: [[]],
    onProgress: [() => {}],
    failFast: [true, false],
    signal: [new AbortController().signal],
  },
  forEach: {
    concurrency: [2],
    signal: [new AbortController().signal],
    anyStatus: [true, false],
    pgSettings: [{ 'app.user_id': '1' }],
  },
  verify: { tenants: ['first', 'all'] },
  create: { adopt: [true, false], seed: [() => {}], markApplied: [[]] },
  remove: { drop: [true, false] },
  run: { anyStatus: [true, false], pgSettings: [{ 'app.user_id': '1' }] },
  transfer: { onProgress: [() => {}], signal: [new AbortController().signal] },
  move: { holdMs: [60_000], dryRun: [true, false] },
  import: { skipTables: [[]] },
  restore: { skipTables: [[]], holdMs: [60_000] },
}

const URL = 'postgres://app:secret@unused.invalid'

/** Tenants files that use every key, and every value of those that have a choice. */
export const TENANTS_FILES = [
  {
    $schema: './tenants.schema.json',
    identify: { domains: ['example.com'], header: 'x-tenant-id', reserved: ['www'], default: 'acme' },
    defaults: {
      ...{ connectionString: `${URL}/{id}`, adminConnectionString: `${URL}/{id}`, databases: {}, settings: {} },
      ...{ status: 'active', isolation: 'database', schemaName: 't_{id}', sharedSchemas: [], sharedTables: [] },
      limits: { connections: 5, concurrentRequests: 5 },
    },
    migrations: './drizzle',
    pool: { maxConnections: 10, acquireTimeoutMs: 1000, idleTimeoutMs: 1000, prepare: false },
    cache: { maxTenants: 10, idleTimeoutMs: 1000 },
    tenants: [
      { id: 'acme', name: 'Acme', hosts: ['acme.test'], settings: { plan: 'pro' }, status: 'active' },
      { id: 'b', isolation: 'database', connectionString: `${URL}/b`, adminConnectionString: `${URL}/b` },
      { id: 'c', databases: { reports: `${URL}/c_reports` }, limits: { connections: 2, concurrentRequests: 2 } },
      { id: 'd', status: 'suspended', isolation: 'schema', schemaName: 'own', sharedSchemas: ['public'] },
      { id: 'e', status: 'maintenance', isolation: 'row', sharedTables: ['plans'] },
    ],
  },
  {
    tenants: [
      { id: 'f', connectionString: `${URL}/f`, isolation: 'row', tenantColumn: 'org_id', tenantValue: 'org_1' },
    ],
    central: { connectionString: `${URL}/central`, adminConnectionString: `${URL}/central`, migrations: './central' },
  },
  {
    defaults: { roleSecret: 'a secret of thirty-two characters or more', adminConnectionString: `${URL}/{id}` },
    tenants: [
      { id: 'g', connectionString: 'postgres://shop_g@unused.invalid/g', limits: { statementTimeoutMs: 1000 } },
    ],
  },
]

export const GLOBAL_FLAGS = ['-c, --config <', '--env-file <', '--json', '-h, --help', '-V, --version', '--app <']

const PLACE_FLAGS = [
  ...['--isolation <', '--connection-string <', '--admin-connection-string <', '--schema-name <'],
  ...['--shared-schema <', '--shared-table <', '--tenant-column <', '--tenant-value <'],
  ...['--role-secret <', '--no-role-secret'],
]

/** A flag that ends in `<` takes a value. */
export const COMMANDS = {
  list: [],
  create: [
    ...['--name <', '--host <', '--settings <', '--status <', '--isolation <', '--connection-string <'],
    ...['--admin-connection-string <', '--schema-name <', '--shared-schema <', '--shared-table <', '--adopt'],
    ...['--tenant-column <', '--tenant-value <', '--mark-applied <', '--role-secret <', '--no-role-secret'],
  ],
  suspend: ['--maintenance'],
  resume: [],
  remove: ['--drop', '--confirm <'],
  migrate: [
    '-t, --tenant <',
    '--dry-run',
    '--create-databases',
    '--concurrency <',
    '--lock-timeout <',
    '--mark-applied <',
    '--fail-fast',
  ],
  status: ['--behind'],
  restore: ['--confirm <', '--skip-table <', '--hold <'],
  show: ['--settings'],
  update: [
    ...['--name <', '--host <', '--settings <', '--status <', ...PLACE_FLAGS],
    ...['--limits <', '--databases <', '--unset <'],
  ],
  exec: ['--all', '--admin'],
  export: ['--all <'],
  import: ['--skip-table <', '--name <', '--host <', '--settings <', '--status <', ...PLACE_FLAGS],
  clone: ['--name <', '--host <', '--settings <', '--status <', ...PLACE_FLAGS],
  move: [...PLACE_FLAGS, '--database <', '--hold <', '--dry-run'],
  drop: ['--from <', '--confirm <', '--connection-string <'],
  doctor: ['--processes <', '--strict'],
}

export const ERROR_STATUSES = {
  TENANT_REQUIRED: 400,
  TENANT_CONFLICT: 400,
  TENANT_FORBIDDEN: 403,
  TENANT_SUSPENDED: 403,
  TENANT_NOT_FOUND: 404,
  TENANT_BUSY: 429,
  TENANT_UNAVAILABLE: 503,
  CONFIG_INVALID: 500,
  LIFETIME_VIOLATION: 500,
  NO_CURRENT_TENANT: 500,
  SCOPE_CLOSED: 500,
  UNIT_OF_WORK_ROLLED_BACK: 500,
  STATEMENT_REFUSED: 500,
  PROVISIONING_FAILED: 500,
}

/** Each channel with the keys of its events. */
export const CHANNELS = {
  'tenantry:tenant:build': words('tenantId durationMs'),
  'tenantry:tenant:evict': words('tenantId reason'),
  'tenantry:scope:open': words('tenantId kind'),
  'tenantry:scope:close': words('tenantId kind durationMs'),
  'tenantry:service:resolve': words('tenantId name lifetime durationMs'),
  'tenantry:connection:wait': words('tenantId server durationMs'),
  'tenantry:unit:end': words('tenantId outcome attempt durationMs'),
  'tenantry:statement:end': words('tenantId durationMs text'),
}
