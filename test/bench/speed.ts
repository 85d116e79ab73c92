import { tenantIds } from './data.js'
import { race } from './race.js'

export const contestants = {
  tenantry: { label: 'fastify-tenantry', module: 'tenantry' },
  bare: { label: 'bare Fastify', module: 'bare' },
  'by-hand': { label: 'by hand', module: 'by-hand' },
  'fastify-multitenant': { label: '@giogaspa/fastify-multitenant', module: 'fastify-multitenant' },
  'drizzle-multitenant': { label: 'drizzle-multitenant', module: 'drizzle-multitenant' },
}

/**
 * The first of each `field` is the baseline. Against it, `target` is the most CPU that the package should cost, and
 * `leastThroughput` the least that it should serve.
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
    target: 0.9,
    leastThroughput: 1,
    field: ['by-hand', 'tenantry', 'fastify-multitenant'],
  },
  unit: { label: 'Three writes in a unit of work', data: 'database', field: ['by-hand', 'tenantry'] },
  schema: {
    label: 'One select, schema isolation',
    data: 'schema',
    target: 0.6,
    field: ['by-hand', 'tenantry', 'drizzle-multitenant'],
  },
  row: { label: 'One select, row isolation', data: 'row', target: 0.6, field: ['by-hand', 'tenantry'] },
}

export async function measureRoute(route, data, options) {
  const { label, target, leastThroughput, field } = routes[route]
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
    return { ...result, label, ours: module === 'tenantry', isBaseline: result.name === field[0] }
  })
  return { route, label, target, leastThroughput, results: described }
}
