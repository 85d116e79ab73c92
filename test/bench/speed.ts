import { tenantIds } from './data.js'
import { race } from './race.js'

const TENANTS = 100

export const contestants = {
  tenantry: { label: 'fastify-tenantry', module: 'tenantry' },
  // The default cap of 50 can't keep a connection open to each of 100 databases, as the others, with no cap, do.
  'tenantry-roomy': { label: 'fastify-tenantry, cap of 300', module: 'tenantry', pool: { maxConnections: 300 } },
  bare: { label: 'bare Fastify', module: 'bare' },
  'by-hand': { label: 'by hand', module: 'by-hand' },
  'fastify-multitenant': { label: '@giogaspa/fastify-multitenant', module: 'fastify-multitenant' },
  'drizzle-multitenant': { label: 'drizzle-multitenant', module: 'drizzle-multitenant' },
}

/** The first of each `field` is the baseline, and `target` is the most that the package may cost against it. */
export const routes = {
  tenant: {
    label: 'Reads request.tenant',
    data: 'none',
    target: 1.25,
    field: ['bare', 'tenantry', 'by-hand', 'fastify-multitenant'],
  },
  services: {
    label: 'Two scoped services and a singleton',
    data: 'none',
    target: 0.95,
    field: ['by-hand', 'tenantry'],
  },
  select: {
    label: 'One select, database isolation',
    data: 'database',
    target: 0.85,
    field: ['by-hand', 'tenantry', 'tenantry-roomy', 'fastify-multitenant'],
  },
  schema: {
    label: 'One select, schema isolation',
    data: 'schema',
    target: 0.6,
    field: ['by-hand', 'tenantry', 'drizzle-multitenant'],
  },
  row: { label: 'One select, row isolation', data: 'row', target: 0.6, field: ['by-hand', 'tenantry'] },
}

export async function measureRoute(route, data, options) {
  const { label, target, field } = routes[route]
  const names = field.filter((name) => options.contestants.includes(name))
  if (names.length === 0) return undefined
  const tenants = await data.tenants(routes[route].data, TENANTS)
  const entries = names.map((name) => {
    const { module, pool } = contestants[name]
    return { name, job: { module, pool, route, tenants }, ids: tenantIds(TENANTS) }
  })
  const results = await race(entries, { ...options, baseline: field[0] })
  const described = results.map((result) => {
    const { label, module } = contestants[result.name]
    return { ...result, label, ours: module === 'tenantry', isBaseline: result.name === field[0] }
  })
  return { route, label, target, results: described }
}
