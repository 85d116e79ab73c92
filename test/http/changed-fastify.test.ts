import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import tenantry from 'fastify-tenantry'
import { expect, it, onTestFinished } from 'vitest'
import { as, configOf } from '../support/app.js'

const require = createRequire(import.meta.url)
const installed = dirname(require.resolve('fastify'))

/** An app on a copy of the installed Fastify, in whose `lib/` one text is replaced by another. */
function appOnChanged(file, from, to) {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-fastify-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  symlinkSync(dirname(installed), join(folder, 'node_modules'))
  const copy = join(folder, 'fastify')
  for (const name of ['fastify.js', 'package.json', 'lib'])
    cpSync(join(installed, name), join(copy, name), { recursive: true })
  symlinkSync(join(installed, 'node_modules'), join(copy, 'node_modules'))
  const path = join(copy, 'lib', file)
  const text = readFileSync(path, 'utf8')
  expect(text).toContain(from)
  writeFileSync(path, text.replaceAll(from, to))
  const app = require(copy)()
  onTestFinished(() => app.close())
  return app
}

it.each([
  ["a request's route record", 'symbols.js', "'fastify.context'", "'fastify.route'"],
  ['the not-found record', 'symbols.js', "'fastify.404ContextKey'", "'fastify.notFound'"],
  ['the list of further servers', 'symbols.js', "'fastify.serverBindings'", "'fastify.servers'"],
  ["a route's handler", 'context.js', 'this.handler = handler', 'this.fn = handler'],
  ['reply.then', 'reply.js', 'Reply.prototype.then =', 'Reply.prototype.whenSent ='],
])('refuses to start on a Fastify that has changed %s', async (part, file, from, to) => {
  const app = appOnChanged(file, from, to).register(tenantry, { config: configOf() })
  const error = await app.ready().catch((thrown) => thrown)
  expect(error.code).toBe('CONFIG_INVALID')
  expect(error.message).toContain(`does not support the installed fastify, which has changed ${part}`)
})

it('serves when hooks lose their names, as they do under a tracing library', async () => {
  const app = appOnChanged('route.js', 'h => h.bind(this)', 'h => h.bind(this).bind(this)')
  const authorize = (_request, tenant) => tenant.id === 'acme'
  app.register(tenantry, { config: configOf(), authorize }).get('/', (request) => request.tenant.id)
  const ask = (id) => app.inject({ url: '/', headers: as(id) })
  expect([(await ask('acme')).body, (await ask('globex')).statusCode]).toEqual(['acme', 403])
  await expect.poll(() => app.tenancy.stats().leases).toBe(0)
})
