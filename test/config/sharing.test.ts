import fc from 'fast-check'
import { expect, it } from 'vitest'
import { check, messagesOf, recordsOf } from './fixtures.js'

const at = (place) => `postgres://app@${place}`
const own = (place, more) => ({ connectionString: at(place), ...more })
const schema = (place, more) => own(place, { isolation: 'schema', ...more })
const row = (place, more) => own(place, { isolation: 'row', ...more })
const both = (a, b) => [
  {
    tenants: [
      { id: 'a', ...a },
      { id: 'b', ...b },
    ],
  },
  {
    tenants: [
      { id: 'b', ...b },
      { id: 'a', ...a },
    ],
  },
]

it.each([
  ['one database', own('db/x'), own('db/x')],
  ['spellings of a server', own('DB.:5432/x'), own('db/%78?sslmode=require')],
  ['spellings of the local server', own('localhost/x'), own('[::1]/x')],
  ['a database tenant and a schema tenant', own('db/x'), schema('db/x')],
  ['a database tenant and a row tenant', own('db/x'), row('db/x')],
  ['one tenantValue', row('db/x', { tenantValue: 'v' }), row('db/x', { tenantValue: 'v', tenantColumn: 'org' })],
  ["a tenantValue that is another's id", row('db/x'), row('db/x', { tenantValue: 'a' })],
  ['one schema', schema('db/x'), schema('db/x', { schemaName: 'tenant_a' })],
  ["a shared schema that is a tenant's", schema('db/x'), schema('db/x', { sharedSchemas: ['tenant_a'] })],
  ['public as a schema beside rows', row('db/x'), schema('db/x', { schemaName: 'public' })],
  ['public as a shared schema beside rows', row('db/x'), schema('db/x', { sharedSchemas: ['public'] })],
  ["a further database that is a tenant's own", own('db/x'), row('db/y', { databases: { r: at('db/x') } })],
  [
    'one further database',
    own('db/x', { databases: { r: at('db/r') } }),
    own('db/y', { databases: { s: at('db/r') } }),
  ],
  [
    'two poolers of one database',
    own('p1/x', { adminConnectionString: at('db/x') }),
    own('p2/x', { adminConnectionString: at('db/x') }),
  ],
])('refuses two tenants that would share data: %s', (_, a, b) => {
  for (const config of both(a, b)) {
    expect(messagesOf(config)).toEqual([
      expect.stringContaining(`would share data with tenant "${config.tenants[0].id}"`),
    ])
  }
})

it.each([
  ['other ports', own('db:5433/x'), own('db/x')],
  ['users by which a pooler may pick the server', own('db/x'), { connectionString: 'postgres://app.two@db/x' }],
  ['one tenantValue in two databases', row('db/x', { tenantValue: 'v' }), row('db/y', { tenantValue: 'v' })],
  ['names that differ in case', own('db/X'), own('db/x')],
  [
    'rows, with one replica',
    row('db/x', { databases: { r: at('r/x') } }),
    row('db/x', { databases: { r: at('r/x') } }),
  ],
  [
    'schemas that share public',
    schema('db/x', { sharedSchemas: ['public'] }),
    schema('db/x', { sharedSchemas: ['public'] }),
  ],
  ['a schema beside rows', schema('db/x'), row('db/x')],
  ['its own database twice', own('db/x', { databases: { r: at('db/x') } }), own('db/y')],
])('accepts two tenants that are apart: %s', (_, a, b) => {
  for (const config of both(a, b)) expect(recordsOf(config)).toHaveLength(2)
})

it("refuses a host that is another tenant's subdomain, in either order, and accepts a tenant's own", () => {
  const identify = { domains: ['example.com'] }
  for (const config of both(own('db/x'), own('db/y', { hosts: ['A.example.com'] }))) {
    expect(messagesOf({ identify, ...config })).toEqual([expect.stringContaining('subdomain')])
  }
  expect(recordsOf({ identify, ...both(own('db/x', { hosts: ['a.example.com'] }), own('db/y'))[0] })).toHaveLength(2)
})

it('agrees with a pairwise model of who can see whose data', () => {
  const place = fc.constantFrom('db/x', 'db/y', 'db/z', 'other/x')
  const name = fc.constantFrom('public', 's', 't', 'u')
  const tenant = fc.record({
    isolation: fc.constantFrom('database', 'schema', 'schema', 'row'),
    places: fc.array(place, { minLength: 1, maxLength: 2 }),
    schemaName: name,
    sharedSchemas: fc.array(name, { maxLength: 1 }),
  })
  const home = (t) => (t.isolation === 'row' ? 'public' : t.schemaName)
  const sees = (a, b) =>
    a.places.some((p) => b.places.includes(p)) &&
    (a.isolation === 'database' || (a.isolation === 'schema' && [a.schemaName, ...a.sharedSchemas].includes(home(b))))

  fc.assert(
    fc.property(fc.array(tenant, { minLength: 2, maxLength: 4 }), (model) => {
      const tenants = model.map(({ isolation, places: [main, further], ...schemas }, i) => ({
        id: `t${i}`,
        ...own(main, { isolation, databases: further && { further: at(further) } }),
        ...(isolation === 'schema' && schemas),
      }))
      const isUnsound = model.some((a, i) => model.some((b, j) => i !== j && sees(a, b)))
      if (isUnsound) expect(() => check({ tenants })).toThrow(/would share data/)
      else expect(recordsOf({ tenants })).toHaveLength(model.length)
    }),
    { seed: 2, numRuns: 1000 },
  )
})
