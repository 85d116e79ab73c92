import { tenantIds } from './data.js'
import { race } from './race.js'

export const contestants = {
  tenantry: { label: 'fastify-tenantry', module: 'tenantry' },
  'tenancy-db': { label: 'fastify-tenantry, tenancy.db', module: 'tenancy-db' },
  bare: { label: 'bare Fastify', module: 'bare' },
  'by-hand': { label: 'by hand', module: 'by-hand' },
  'fastify-multitenant': { label: '@giogaspa/fastify-multitenant', module: 'fastify-multitenant' },
  'drizzle-multitenant': { label: 'drizzle-multitenant', module: 'drizzle-multitenant' },
}

/**
 * The first of each `field` is the baseline. Against it, `target` is the most CPU that the package should cost, and
 * `leastThroughput` the least that it should serve. It should cost less CPU than its `rival`.
 */
export const routes = {
  tenant: {
    label: 'Reads request.tenant',
    data: 'none',
    target: 1.15,
    field: ['bare', 'tenantry', 'by-hand', 'fastify-multitenant'],
  },
  services: {
    label: 'Two scoped services and a singleton',
    data: 'none',
    target: 0.7,
    field: ['by-hand', 'tenantry'],
  },
  select: {
    label: 'One select, database isolation',
    data: 'database',
    target: 0.85,
    leastThroughput: 1.1,
    rival: 'fastify-multitenant',
    field: ['by-hand', 'tenantry', 'fastify-multitenant'],
  },
  current: {
    label: "One select through tenancy.db, against the cradle's db",
    data: 'database',
    target: 1.05,
    field: ['tenantry', 'tenancy-db'],
  },
  unit: { label: 'Three writes in a unit of work', data: 'database', field: ['by-hand', 'tenantry'] },
  schema: {
    label: 'One select, schema isolation',
    data: 'schema',
    target: 0.55,
    field: ['by-hand', 'tenantry', 'drizzle-multitenant'],
  },
  row: { label: 'One select, row isolation', data: 'row', target: 0.55, field: ['by-hand', 'tenantry'] },
}

export async function measureRoute(route, data, options) {
  const { label, target, leastThroughput, rival, field } = routes[route]
  const names = field.filter((name) => options.contestants.includes(name))
  if (names.length === 0) return undefined
  const tenants = await data.tenants(routes[route].data, options.tenants)
  const entries = names.map((name) => {
    const { module } = contestants[name]
    return { name, job: { module, route, tenants }, ids: tenantIds(options.tenants) }
  })
  const results = await race(entries, { ...options, baseline: field[0] })
  const described = results.map((result) => {
    const { label, module } = contestants[result.name]
    const isBaseline = result.name === field[0]
    return { ...result, label, ours: !isBaseline && ['tenantry', 'tenancy-db'].includes(module), isBaseline }
  })
  return { route, label, target, leastThroughput, rival, results: described }
}
