import autocannon from 'autocannon'
import { seededRandom } from '../support/random.js'

export const CONNECTIONS = 32
export const ITEMS = 100
const REQUESTS_PER_CONNECTION = 400

/** The one right answer. Every tenant has items with the same ids, so another tenant's row would show. */
function expectedBody(route, tenant, id) {
  if (route === 'tenant') return JSON.stringify({ tenant })
  if (route === 'services') return JSON.stringify({ tenant, price: id * 3 })
  if (route === 'unit') return JSON.stringify({ id, tenant })
  return JSON.stringify({ id, label: `${tenant}:${id}` })
}

/** Under `skewed`, the tenant of rank n gets a share of the requests that is proportional to 1/n. */
function tenantPicker(ids, traffic, random) {
  if (traffic !== 'skewed') return () => random.pick(ids)
  let total = 0
  const upTo = ids.map((_, rank) => {
    total += 1 / (rank + 1)
    return total
  })
  return () => {
    const point = random.next() * total
    return ids[upTo.findIndex((bound) => point < bound)]
  }
}

/** Sends requests for `seconds`, and fails unless every response is the right one. */
export async function load({ url, route, ids, traffic, seconds, seed }) {
  const random = seededRandom('bench', seed)
  const pickTenant = tenantPicker(ids, traffic, random)
  const latencies = []
  let wrong
  let requests = 0
  let first
  let last

  function request() {
    const tenant = pickTenant()
    const id = 1 + random.below(ITEMS)
    const expected = expectedBody(route, tenant, id)
    const onResponse = (status, body) => {
      if (status !== 200 || body !== expected) wrong ??= `expected ${expected}, got ${status} ${body}`
    }
    return { path: `/items/${id}`, headers: { host: `${tenant}.example.test` }, onResponse }
  }

  function setupClient(client) {
    client.setRequests(Array.from({ length: REQUESTS_PER_CONNECTION }, request))
    let answered = false
    client.on('response', (_status, _bytes, ms) => {
      last = performance.now()
      first ??= last
      requests++
      // A connection's first request also waits while the other connections are prepared.
      if (answered) latencies.push(ms)
      answered = true
      // Ends this connection after a whole response: `stop()` would abandon requests that the server has paid for.
      if (last - first > seconds * 1000 && latencies.length > 0) client.responseMax = client.reqsMade
    })
  }

  // The clock of autocannon's own `duration` would include that preparation, so it is only a backstop.
  const limits = { duration: seconds + 60, timeout: 30, sampleInt: 20, bailout: 1 }
  const { errors } = await autocannon({ url, connections: CONNECTIONS, setupClient, ...limits })
  if (wrong || errors || latencies.length === 0) throw new Error(wrong ?? `${errors} errors and ${requests} responses`)
  latencies.sort((a, b) => a - b)
  return {
    requests,
    perSecond: (requests / (last - first)) * 1000,
    p99: latencies[Math.floor(latencies.length * 0.99)],
  }
}
