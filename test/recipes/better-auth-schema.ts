import { boolean, pgTable, text, timestamp, unique } from 'drizzle-orm/pg-core'
import { tenantId, tenantPolicy } from 'fastify-tenantry'

const table = (name, columns, keys = (_row) => []) =>
  pgTable(
    name,
    { id: text().primaryKey(), tenantId: tenantId(), createdAt: timestamp(), updatedAt: timestamp(), ...columns },
    (row) => [tenantPolicy(), ...keys(row)],
  )

export const user = table('user', { name: text(), email: text(), emailVerified: boolean(), image: text() }, (row) => [
  unique().on(row.tenantId, row.email),
])

export const session = table('session', {
  userId: text(),
  token: text(),
  expiresAt: timestamp(),
  ipAddress: text(),
  userAgent: text(),
})

export const account = table('account', {
  userId: text(),
  accountId: text(),
  providerId: text(),
  password: text(),
  scope: text(),
  idToken: text(),
  accessToken: text(),
  refreshToken: text(),
  accessTokenExpiresAt: timestamp(),
  refreshTokenExpiresAt: timestamp(),
})

export const verification = table('verification', { identifier: text(), value: text(), expiresAt: timestamp() })
