import { inspect } from 'node:util'
import { expect, it } from 'vitest'
import { errorOf, messagesOf, recordsOf } from './fixtures.js'

const roleSecret = '0123456789abcdef0123456789abcdef'
const defaults = {
  connectionString: 'postgres://shop_{id}@db.test/shop_{id}',
  adminConnectionString: 'postgres://admin:pw@db.test/shop_{id}',
  roleSecret,
}
/** From: printf shop_a | openssl dgst -sha256 -hmac 0123456789abcdef0123456789abcdef */
const PASSWORD = '75331ed7537f18cc38425d257d504503af4df1dc92d9bc19ab5e28a5398c60de'

it("puts the role's password in each of its URLs, and keeps no secret", () => {
  const databases = { replica: 'postgres://shop_a:@replica.test/shop_a', other: 'postgres://other@db.test/other' }
  const shared = { id: 'b', connectionString: 'postgres://app:pw@db.test/shop_b', isolation: 'row', roleSecret: false }
  const [a, b] = recordsOf({ defaults, tenants: [{ id: 'a', databases }, shared] })
  expect(a).toMatchObject({
    connectionString: `postgres://shop_a:${PASSWORD}@db.test/shop_a`,
    databases: { replica: `postgres://shop_a:${PASSWORD}@replica.test/shop_a`, other: databases.other },
  })
  expect(inspect(a)).not.toContain(roleSecret)
  expect(b.connectionString).toBe(shared.connectionString)
})

it.each([
  [{ roleSecret: 'hush-hush' }, 'roleSecret is too short'],
  [{ roleSecret: '' }, 'roleSecret is too short'],
  [{ roleSecret: true }, 'text in double quotes, or false'],
  [{ roleSecret: '${UNSET_ROLE_SECRET}' }, 'needs the variable'],
  [{ isolation: 'row' }, `can't keep "row" tenants apart`],
  [{ connectionString: 'postgres://shop_a:hush-hush@db.test/shop_a' }, 'has a password'],
  [{ connectionString: 'postgres://admin@db.test/shop_a' }, "has the admin's user"],
  [{ connectionString: 'postgres://pg_{id}@db.test/shop_a' }, "Postgres can't make"],
  [{ connectionString: `postgres://${'x'.repeat(64)}@db.test/shop_a` }, '63 bytes'],
  [{ adminConnectionString: undefined }, 'adminConnectionString is missing'],
])('refuses %j, once', (keys, expected) => {
  const config = { defaults: { ...defaults, ...keys }, tenants: [{ id: 'a' }] }
  expect(messagesOf(config)).toEqual([expect.stringContaining(expected)])
  expect(errorOf(config).message).not.toMatch(/hush|0123456789abcdef/)
})

it('refuses one role for two tenants, also on two servers', () => {
  const place = (id) => ({
    id,
    connectionString: `postgres://shop@${id}.test/shop`,
    adminConnectionString: `postgres://admin@${id}.test/shop`,
  })
  expect(messagesOf({ defaults, tenants: [place('a'), place('b')] })).toEqual([
    expect.stringContaining('is the role of tenant "a"'),
  ])
})
