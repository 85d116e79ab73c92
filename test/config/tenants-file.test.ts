import { readFileSync } from 'node:fs'
import { inspect } from 'node:util'
import { afterEach, describe, expect, it, vi } from 'vitest'
import { jsonSchema } from '../../src/config/checks/schema.js'
import { decode } from '../../src/config/jsonc/encoding.js'
import { check, defaults, errorOf, messagesOf, recordsOf, SERVER } from './fixtures.js'

afterEach(() => vi.unstubAllEnvs())

describe('a sound config', () => {
  it('needs only an id and a connection string', () => {
    const config = { tenants: [{ id: ' Acme ', connectionString: ` ${SERVER}/acme ` }] }
    expect(check(config).deployment).toEqual({
      identify: { domains: [], header: undefined, reserved: ['www', 'api'], default: undefined },
      pool: { acquireTimeoutMs: 5000, idleTimeoutMs: 30_000, prepare: true },
      cache: { maxTenants: 1000, idleTimeoutMs: 900_000 },
      migrations: undefined,
    })
    expect(recordsOf(config)).toEqual([
      {
        id: 'acme',
        name: 'acme',
        hosts: [],
        settings: {},
        status: 'active',
        isolation: 'database',
        connectionString: `${SERVER}/acme`,
        databases: {},
        sharedSchemas: [],
        sharedTables: [],
        tenantColumn: 'tenant_id',
        tenantValue: 'acme',
        limits: { connections: 10 },
      },
    ])
  })

  it('merges defaults, puts in the id, and applies a key only under its isolation', () => {
    const [a, b, c] = recordsOf({
      defaults: {
        ...defaults,
        databases: { reports: `${SERVER}/reports_{id}` },
        schemaName: 's_{id}',
        sharedTables: ['plans'],
        settings: { plan: 'free', region: 'eu' },
        limits: { concurrentRequests: 5, statementTimeoutMs: 900 },
      },
      tenants: [
        { id: 'a', settings: { plan: 'pro' }, limits: { connections: 2 } },
        { id: 'b', isolation: 'schema' },
        { id: 'c', isolation: 'row' },
      ],
    })
    expect(a).toMatchObject({
      connectionString: `${SERVER}/app_a`,
      databases: { reports: `${SERVER}/reports_a` },
      settings: { plan: 'pro', region: 'eu' },
      limits: { connections: 2, concurrentRequests: 5, statementTimeoutMs: 900 },
    })
    expect([a, b, c].map((record) => [record.schemaName, record.sharedTables])).toEqual([
      [undefined, []],
      ['s_b', []],
      [undefined, ['plans']],
    ])
    expect(b.settings).toBe(c.settings)
    expect(b.limits).toBe(c.limits)
  })

  it("freezes records all the way down, and leaves the caller's object alone", () => {
    const settings = { features: { list: [1] } }
    const [record] = recordsOf({ defaults, tenants: [{ id: 'a', settings }] })
    expect(() => record.settings.features.list.push(2)).toThrow(TypeError)
    expect(Object.isFrozen(settings.features)).toBe(false)
  })

  it('takes __proto__ and constructor as plain data', () => {
    const [first, second] = recordsOf(`{ "defaults": ${JSON.stringify(defaults)}, "tenants": [
      { "id": "__proto__", "settings": { "__proto__": { "admin": true } }, "databases": { "__proto__": "${SERVER}/x" } },
      { "id": "constructor", "settings": { "constructor": 1 } } ] }`)
    expect(JSON.stringify([first.settings, first.databases, second.settings])).toBe(
      `[{"__proto__":{"admin":true}},{"__proto__":"${SERVER}/x"},{"constructor":1}]`,
    )
    expect(first.settings.admin).toBeUndefined()
    expect(
      messagesOf(`{ "__proto__": {}, "defaults": ${JSON.stringify(defaults)},
        "tenants": [{ "id": "a", "limits": { "__proto__": 1 }, "databases": { "__proto__": 1 }, "constructor": 1 }] }`).sort(),
    ).toEqual([
      expect.stringMatching(/^__proto__ is an unknown key/),
      expect.stringMatching(/^tenants\[0\].constructor is an unknown key/),
      expect.stringMatching(/^tenants\[0\].databases.__proto__ must be text/),
      expect.stringMatching(/^tenants\[0\].limits.__proto__ is an unknown key/),
    ])
  })

  it('includes tenants.example.json', () => {
    vi.stubEnv('DATABASE_SERVER', SERVER)
    vi.stubEnv('ROW_DATABASE_SERVER', SERVER)
    expect(recordsOf(readFileSync('tenants.example.json', 'utf8'))[0].id).toBe('acme')
  })

  it('is described by a tenants.schema.json that is current', async () => {
    await expect(`${JSON.stringify(jsonSchema(), null, 2)}\n`).toMatchFileSnapshot('../../tenants.schema.json')
  })
})

describe('variables', () => {
  it.each([
    ['${SET}/${SET}', 'x/x'],
    ['${UNSET:-a b}', 'a b'],
    ['${EMPTY:-a}', 'a'],
    ['a${EMPTY}', 'a'],
    ['${UNSET:-${SET}}', 'x'],
    ['${UNSET:-app_{id}}', 'app_{id}'],
    ['$${SET} $SET $', '${SET} $SET $'],
    ['${NESTED}', '${SET} $&'],
  ])('turn %s into %s', (text, value) => {
    vi.stubEnv('SET', 'x').stubEnv('EMPTY', '').stubEnv('NESTED', '${SET} $&')
    expect(recordsOf({ defaults, tenants: [{ id: 'a', settings: { text } }] })[0].settings.text).toBe(value)
  })

  it('can stand for a number, a boolean or a choice, and stay text in settings', () => {
    const config = {
      defaults: { ...defaults, settings: { limits: { seats: '${N:-3}' } } },
      pool: { maxConnections: '${N:-8}', prepare: '${P:-false}' },
      tenants: [{ id: 'a', status: '${S:-suspended}' }],
    }
    expect(check(config).deployment.pool).toMatchObject({ maxConnections: 8, prepare: false })
    expect(recordsOf(config)[0]).toMatchObject({ status: 'suspended', settings: { limits: { seats: '3' } } })
  })

  it('are named once when unset, however many tenants need them', () => {
    expect(
      messagesOf({ defaults: { connectionString: '${constructor}/{id}' }, tenants: [{ id: 'a' }, { id: 'b' }] }),
    ).toEqual([expect.stringMatching(/^defaults.connectionString needs the variable constructor, which is not set/)])
  })
})

describe('a broken config', () => {
  it('gets one error with every problem, its line and no password', () => {
    const error = errorOf(`{
      "identify": { "domains": ["example.com"], "default": "nobody" },
      "pool": { "maxConnection": 5, "acquireTimeoutMs": 0 },
      "defaults": { "connectionString": "${SERVER}/app_{id}" },
      "tenants": [
        { "id": "acme", "status": "actve", "hosts": ["shop.test"] },
        { "id": "ACME" },
        { "id": "www", "name": "a", "name": "b" },
        { "id": "globex", "hosts": ["Shop.test.",
          "acme.example.com", "app:s3cr3t@db", "${SERVER}/x"] },
        { "id": "initech", "connection_string": "${SERVER}/x", "schemaName": "x" },
        { "id": "hooli", "connectionString": "${SERVER}/app_acme" },
        { "connectionString": "postgres://app:s3cr3t/@db/x" }
      ]
    }`)
    expect(error.problems.map(({ line, path }) => `${line} ${path}`).sort()).toEqual(
      [
        '2 identify.default',
        '3 pool.acquireTimeoutMs',
        '3 pool.maxConnection',
        '6 tenants[0].status',
        '7 tenants[1].id',
        '8 tenants[2].id',
        '8 tenants[2].name',
        '9 tenants[3].hosts[0]',
        '10 tenants[3].hosts[1]',
        '10 tenants[3].hosts[2]',
        '10 tenants[3].hosts[3]',
        '11 tenants[4].connection_string',
        '11 tenants[4].schemaName',
        '12 tenants[5].connectionString',
        '13 tenants[6].connectionString',
        '13 tenants[6].id',
      ].sort(),
    )
    expect(error.message).toContain('tenants.json has 16 problems')
    expect(error.message).toContain('line 3: pool.maxConnection is an unknown key. Did you mean "maxConnections"?')
    expect(error.message).toContain('Did you mean "connectionString"?')
    expect(error.message).toContain('Did you mean "active"?')
    expect(inspect(error, { depth: 9 })).not.toContain('s3cr3t')
  })

  it.each([
    ['', 1, /is empty/],
    ['// nothing yet', 1, /is empty/],
    ['{\n"tenants": [\n', 3, /ends too early/],
    [`{\n"tenants": [{ "connectionString": "${SERVER}/x\n}]}`, 2, /string is not closed/],
    [`{\n"tenants": [{ "connectionString": ${SERVER}/x }]}`, 2, /straight double quotes/],
    ['{\n“tenants”: []}', 2, /straight double quotes/],
    ['{ "tenants": []\n"pool": {} }', 2, /comma is missing/],
    ['{ "tenants": [],\n"migrations": ".\\drizzle" }', 2, /backslash/],
    ['{ "tenants": [] }\n}', 2, /more follows/],
    ['[]', 1, /must be an object/],
    ['{}', 1, /needs "tenants"/],
    ['{ "tenant": [] }', 1, /Did you mean "tenants"/],
    ['{ "tenants": {} }', 1, /must be a list/],
    [`{ "tenants": [],\n"catalog": { "connectionString": "${SERVER}/c" } }`, 2, /Keep one/],
    ['{ "tenants": [], "identify": { "header": "Authorization" } }', 1, /header of its own/],
    ['{ "tenants": [], "identify": { "domains": ["*.example.com"] } }', 1, /no wildcards/],
    ['{ "tenants": [], "pool": { "idleTimeoutMs": 2147483648 } }', 1, /at most/],
  ])('%j is refused at line %i', (text, line, message) => {
    const error = errorOf(text)
    expect(error.problems).toMatchObject([{ line, message: expect.stringMatching(message) }])
    expect(error.message).not.toContain('s3cr3t')
  })

  it.each([
    [{ id: 'a'.repeat(60), isolation: 'schema', connectionString: `${SERVER}/x` }, /schemaName gives .* 63 bytes/],
    [{ id: 'a'.repeat(60) }, /connectionString names a database of more than 63 bytes/],
    [{ id: 'a', isolation: 'schema', schemaName: 'pg_temp' }, /Choose another/],
    [{ id: 'a', isolation: 'schema', sharedSchemas: ['$user'] }, /another schema/],
    [{ id: 'a', isolation: 'schema', sharedTables: ['x'] }, /means nothing under "schema"/],
    [{ id: 'a', adminConnectionString: `${SERVER}/other` }, /one database/],
    [{ id: 'a', hosts: ['a.test', 'A.test'] }, /repeats the host/],
    [{ id: 'a', name: '${' }, /starts no variable/],
    [{ id: 'a', settings: { since: new Date(0) } }, /settings.since is not JSON data/],
    [{ id: 'a\u001b[2J' }, /"a\\u001b\[2J"/],
    [null, /must be an object/],
  ])('is told by its path when it is an object: %j', (tenant, message) => {
    expect(errorOf({ defaults, tenants: [tenant] }).problems).toEqual([
      {
        kind: expect.any(String),
        path: expect.stringMatching(/^tenants\[0\]/),
        message: expect.stringMatching(message),
      },
    ])
  })

  it('does not let a tenant on another server inherit the admin URL of the default one', () => {
    const withAdmin = { ...defaults, adminConnectionString: 'postgres://owner@direct.test/app_{id}' }
    const moved = { id: 'a', connectionString: 'postgres://app@elsewhere.test/app_a' }
    expect(recordsOf({ defaults: withAdmin, tenants: [{ id: 'a' }] })[0].adminConnectionString).toMatch(
      /direct.test\/app_a$/,
    )
    expect(messagesOf({ defaults: withAdmin, tenants: [moved] })).toEqual([expect.stringMatching(/another server/)])
  })
})

describe('limits', () => {
  it('allow a nesting of 32 and no more, in a file and in an object', () => {
    const nested = (depth) =>
      `{ "defaults": ${JSON.stringify(defaults)}, "tenants": [{ "id": "a", "settings": { "x": ${'['.repeat(depth - 4)}${']'.repeat(depth - 4)} } }] }`
    for (const read of [String, JSON.parse]) {
      expect(recordsOf(read(nested(32)))).toHaveLength(1)
      expect(messagesOf(read(nested(33)))).toEqual([expect.stringMatching(/more than 32 deep/)])
    }
    expect(messagesOf('['.repeat(1e6))).toEqual([expect.stringMatching(/more than 32 deep/)])
  })

  it('end the walk of an object that holds itself', () => {
    const settings = {}
    Object.assign(settings, { a: settings, b: settings })
    expect(messagesOf({ defaults, tenants: [{ id: 'a', settings }] })).toEqual([expect.stringMatching(/32 deep/)])
  })

  it('refuse more than 100,000 tenants before any is checked', () => {
    const tenants = Array(100_001).fill(0)
    for (const config of [{ tenants }, JSON.stringify({ tenants })]) {
      expect(messagesOf(config)).toEqual([expect.stringMatching(/more than 100,000 tenants/)])
    }
  })
})

it.each([
  ['Latin-1', Buffer.from('{\n"name": "Müller" }', 'latin1'), 2],
  ['UTF-32', Buffer.from([0xff, 0xfe, 0, 0, 0x7b, 0, 0, 0]), undefined],
  ['cut-off UTF-16', Buffer.from([0xff, 0xfe, 0x7b]), undefined],
])('says that %s is none of the encodings', (_, bytes, line) => {
  expect(decode(bytes)).toEqual({ path: [], line, message: expect.stringMatching(/not UTF-8 or UTF-16/) })
})

describe('tenantColumn and tenantValue', () => {
  it('come from defaults with the id put in, and are exact on a tenant', () => {
    vi.stubEnv('ORG', '007')
    const records = recordsOf({
      defaults: { ...defaults, tenantColumn: ' Org Id ', tenantValue: 'Org_{id}' },
      tenants: [
        { id: 'A' },
        { id: 'b', tenantColumn: 'org', tenantValue: 'X {id}' },
        { id: 'c', tenantValue: '${ORG}' },
      ],
    })
    expect(records.map(({ tenantColumn, tenantValue }) => [tenantColumn, tenantValue])).toEqual([
      ['Org Id', 'Org_a'],
      ['org', 'X {id}'],
      ['Org Id', '007'],
    ])
  })

  it.each([
    [{ tenantValue: '' }, 'is empty'],
    [{ tenantValue: 'a\0b' }, 'no control characters'],
    [{ tenantValue: 'a\ud800' }, 'no control characters'],
    [{ tenantValue: 'acme ' }, 'ends with a space'],
    [{ tenantValue: 'x'.repeat(256) }, 'at most 255'],
    [{ tenantValue: 42 }, 'text in double quotes'],
    [{ tenantColumn: '' }, 'must be a name'],
    [{ tenantColumn: 'x'.repeat(64) }, '63 bytes'],
    [{ tenantColumn: 'ctid' }, "Postgres's own"],
    [{ tenantColumn: 'org_{id}' }, 'tenants share the column'],
  ])('refuse %j', (keys, expected) => {
    expect(messagesOf({ defaults, tenants: [{ id: 'a', ...keys }] })).toEqual([expect.stringContaining(expected)])
  })

  it('refuse one value for all tenants, and say so once', () => {
    const config = { defaults: { ...defaults, tenantValue: 'acme' }, tenants: [{ id: 'a' }, { id: 'b' }] }
    expect(messagesOf(config)).toEqual([expect.stringContaining('Put {id} in it')])
  })
})
