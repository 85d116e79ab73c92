import { Agent, request } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { seededRandom } from '../support/random.js'
import { TENANTS } from './deployment.js'

const PATIENCE_MS = 30_000
// The rest come seldom, and push others out of the cache. If all were busy, the run would do little but reconnect.
const BUSY = TENANTS.filter(({ id }) => !id.endsWith('4'))
const READS = ['/services', '/services', '/services', '/read', '/read', '/read', '/current', '/stream', '/missing']
const WRITES = ['/unit', '/unit', '/unit', '/statement', '/job', '/current', '/later']

/** The same seed and number always give the same request, so the audit can ask again what each one was. */
export function plan(seed, op) {
  const { next, below, pick } = seededRandom(seed, op)
  const isWrite = next() < 0.35
  const path = pick(isWrite ? WRITES : READS)
  return {
    op,
    path,
    isWrite,
    tenant: next() < 0.01 ? `stranger${op}` : pick(next() < 0.04 ? TENANTS : BUSY).id,
    byHeader: next() < 0.3,
    pause: next() < 0.2 ? 1 + below(8) : 0,
    failure: path === '/unit' && next() < 0.2 ? pick(['throw', 'status', 'commit', 'swallowed']) : undefined,
    leaveAfterMs: next() < 0.06 ? below(25) : undefined,
    halfBody: next() < 0.25,
  }
}

/** Resolves with `{ status, body }`, or with a word in `status` for a response that never came whole. */
export function send(port, agent, { op, path, isWrite, tenant, byHeader, pause = 0, failure, leaveAfterMs, halfBody }) {
  return new Promise((resolve) => {
    const body = isWrite ? JSON.stringify({ op, failure }) : ''
    const headers = {
      ...(byHeader ? { host: 'soak.test', 'x-tenant-id': tenant } : { host: `${tenant}.soak.test` }),
      ...(isWrite && { 'content-type': 'application/json', 'content-length': body.length }),
    }
    const method = isWrite ? 'POST' : 'GET'
    const outgoing = request({ host: '127.0.0.1', port, agent, method, path: `${path}?pause=${pause}`, headers })
    const leaves = leaveAfterMs !== undefined
    const timer = setTimeout(() => {
      finish({ status: leaves ? 'left' : 'hung' })
      outgoing.destroy()
    }, leaveAfterMs ?? PATIENCE_MS)
    function finish(outcome) {
      clearTimeout(timer)
      resolve(outcome)
    }
    outgoing.on('error', () => finish({ status: 'cut' }))
    outgoing.on('response', (response) => {
      let text = ''
      response.on('data', (chunk) => {
        text += chunk
      })
      response.on('error', () => finish({ status: 'cut' }))
      response.on('end', () => finish({ status: response.statusCode, body: text }))
    })
    if (isWrite && leaves && halfBody) outgoing.write(body.slice(0, 4))
    else outgoing.end(body)
  })
}

/** Sends requests until `isDone()`, and judges each response. `progress` is kept up to date for the others. */
export async function runTraffic({ port, seed, clients, progress, isDone, report }) {
  const agent = new Agent({ keepAlive: true })
  let nextOp = 0

  function judge({ op, path, tenant, isWrite, failure }, { status, body }) {
    const what = `request ${op} (${path} as ${tenant})`
    const outcome = status >= 400 ? `${status} ${/"code":"(\w+)"/.exec(body)?.[1] ?? ''}`.trim() : String(status)
    progress.outcomes[outcome] = (progress.outcomes[outcome] ?? 0) + 1
    if (status === 'hung') report('recovery', `${what} got no answer in ${PATIENCE_MS} ms`)
    if (status !== 200) return
    progress.succeeded++
    if (JSON.parse(body).owners.some((owner) => owner !== tenant)) report('crossing', `${what} got ${body}`)
    if (failure) report('acknowledged', `${what} was told of success although it failed (${failure})`)
    else if (isWrite && path !== '/later') progress.acknowledged.add(op)
  }

  // Load comes in surges. Above the cap connections keep changing hands, which is worth testing but slow.
  const activeClients = () => (progress.sent % 12_000 < 2000 ? clients : clients / 4)

  async function client(_, index) {
    while (!isDone()) {
      if (index >= activeClients()) {
        await sleep(100)
        continue
      }
      const planned = plan(seed, nextOp++)
      if (progress.onlyTenants?.includes(planned.tenant) === false) continue
      progress.sent++
      const response = await send(port, agent, planned)
      judge(planned, response)
      // Or an outage, in which refusals are quick, would use up most of the requests.
      if (response.status === 503) await sleep(40)
    }
  }

  await Promise.all(Array.from({ length: clients }, client)).finally(() => agent.destroy())
}
