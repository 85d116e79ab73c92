import { expect, it, onTestFinished, vi } from 'vitest'

/** The check that `createTenancy` and the command make first, loaded afresh beside peers that `changes` have altered. */
async function checkWith(changes) {
  vi.resetModules()
  for (const [name, change] of Object.entries(changes)) {
    vi.doMock(name, async (original) => change(await original()))
    onTestFinished(() => vi.doUnmock(name))
  }
  return (await import('../../src/tenancy/peers.js')).requireSupportedPeers
}

const driver = (change) => ({
  postgres: (real) => ({ ...real, default: (options) => change(real.default(options)) }),
})

const scopes = (change) => ({
  awilix: (real) => ({
    ...real,
    createContainer(options) {
      const root = real.createContainer(options)
      const { createScope } = root
      return Object.assign(root, { createScope: () => change(createScope(), root) })
    },
  }),
})

const drizzle1 = (npmVersion) => ({
  'drizzle-orm': () => import('drizzle-orm-1'),
  'drizzle-orm/pg-core': () => import('drizzle-orm-1/pg-core'),
  'drizzle-orm/postgres-js': () => import('drizzle-orm-1/postgres-js'),
  'drizzle-orm/version': () => ({ npmVersion }),
})

function withoutCancel(sql) {
  return Object.assign(sql, { batch: () => Promise.resolve([]) })
}

function withOtherSql(real) {
  class PgDialect extends real.PgDialect {
    sqlToQuery(...args) {
      return { ...super.sqlToQuery(...args), sql: 'something else' }
    }
  }
  return { ...real, PgDialect }
}

it.each([
  ['postgres', 'sql.options', driver((sql) => Object.assign(sql, { options: { ...sql.options } }))],
  ['postgres', 'the cancelling of a batch', driver(withoutCancel)],
  ['awilix', 'the options of a scope', scopes((scope) => Object.assign(scope, { options: { strict: true } }))],
  ['awilix', 'the options of a scope', scopes((scope, root) => Object.assign(scope, { options: root.options }))],
  ['awilix', 'the cache of a container', scopes((scope) => ({ ...scope }))],
  ['drizzle-orm', 'mapResultRow', { 'drizzle-orm': ({ mapResultRow, ...rest }) => rest }],
  ['drizzle-orm', 'PgPreparedQuery', { 'drizzle-orm/pg-core': ({ PgPreparedQuery, ...rest }) => rest }],
  ['drizzle-orm', 'the way it writes SQL', { 'drizzle-orm/pg-core': withOtherSql }],
])('refuses %s when it has changed %s (%#)', async (peer, part, changes) => {
  expect(await checkWith(changes)).toThrow(
    expect.objectContaining({
      code: 'CONFIG_INVALID',
      message: expect.stringContaining(`does not support the installed ${peer}, which has changed ${part}`),
    }),
  )
})

it.each(['1.0.0-rc.6-1a2b3c4', '1.0.0-rc.7', '1.0.0', '1.4.0'])('refuses the untested drizzle %s', async (version) => {
  expect(await checkWith(drizzle1(version))).toThrow(`does not support drizzle-orm ${version}. Install`)
})

it('accepts the drizzle 1.0 that was tested', async () => {
  expect(await checkWith(drizzle1('1.0.0-rc.6'))).not.toThrow()
})
