import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { asFunction } from 'awilix'
import { perTenant } from 'fastify-tenantry'
import { expect, it, onTestFinished } from 'vitest'
import { as, configOf, makeApp } from './support/app.js'

it('publishes builds, scopes, services and evictions', async () => {
  const events = []
  for (const name of ['tenant:build', 'tenant:evict', 'scope:open', 'scope:close', 'service:resolve']) {
    const listener = (event) => events.push([name, event])
    subscribe(`tenantry:${name}`, listener)
    onTestFinished(() => void unsubscribe(`tenantry:${name}`, listener))
  }
  const config = configOf(undefined, { cache: { maxTenants: 1 } })
  const app = await makeApp({ config, services: { mailer: perTenant(asFunction(() => 'mailer')) } })
  app.get('/', ({ diScope }) => diScope.cradle.mailer + diScope.cradle.mailer)
  await app.inject({ url: '/', headers: as('acme') })
  await expect.poll(() => app.tenancy.stats().inFlight).toBe(0)
  await app.tenancy.run('globex', () => {})

  const durationMs = expect.any(Number)
  expect(events).toEqual([
    ['tenant:build', { tenantId: 'acme', durationMs }],
    ['scope:open', { tenantId: 'acme', kind: 'request' }],
    ['service:resolve', { tenantId: 'acme', name: 'mailer', lifetime: 'tenant', durationMs }],
    ['scope:close', { tenantId: 'acme', kind: 'request', durationMs }],
    ['tenant:evict', { tenantId: 'acme', reason: 'capacity' }],
    ['tenant:build', { tenantId: 'globex', durationMs }],
    ['scope:open', { tenantId: 'globex', kind: 'job' }],
    ['scope:close', { tenantId: 'globex', kind: 'job', durationMs }],
  ])
})
