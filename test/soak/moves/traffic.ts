import { setTimeout as sleep } from 'node:timers/promises'
import { seededRandom } from '../../support/random.js'
import { send } from '../traffic.js'
import { IDS, MOVERS } from './deployment.js'

const WRITES = ['/statement', '/unit', '/job', '/read-then-write', '/kept/write']
const READS = ['/read', '/stream']
const FINDS = ['/find', '/kept/find']

/** Requests of which none may fail. `written` has the tenant of each write that was answered with success. */
export function createTraffic({ ports, agent, seed, progress, report }) {
  const written = new Map()
  let nextOp = 0

  async function request(port, planned) {
    const what = `request ${planned.op} (${planned.path} as ${planned.tenant})`
    progress.sent++
    const { status, body } = await send(port, agent, { isWrite: true, ...planned })
    progress.outcomes[status] = (progress.outcomes[status] ?? 0) + 1
    if (status !== 200) return report('failed', `${what} got ${status} ${body}`)
    const answer = JSON.parse(body)
    if (answer.owners.some((owner) => owner !== planned.tenant)) report('crossing', `${what} got ${body}`)
    return answer
  }

  /** Writes through one process, and then expects to see that write through any. */
  async function write({ findAt, onFind, ...planned }) {
    const op = nextOp++
    const { pick } = seededRandom(seed, op)
    if (!(await request(planned.port ?? pick(ports), { op, ...planned }))) return
    written.set(op, planned.tenant)
    const path = pick(FINDS)
    onFind?.()
    const found = await request(findAt ?? pick(ports), { op, path, tenant: planned.tenant })
    if (found && String(found.parts) !== '1,2') report('stale', `${path} saw parts [${found.parts}] of request ${op}`)
  }

  async function client(index, isDone) {
    const { next, pick, below } = seededRandom(seed, `client ${index}`)
    // Each keeps to one tenant, or all would soon be waiting for the one that is held.
    const tenant = index < IDS.length ? IDS[index] : MOVERS[index % MOVERS.length]
    while (!isDone()) {
      if (next() < 0.7) await write({ tenant, path: pick(WRITES), pause: next() < 0.2 ? below(30) : 0 })
      else await request(pick(ports), { tenant, path: pick(READS), isWrite: false })
      // It leaves the mover some of a small machine.
      await sleep(below(20))
    }
  }

  return { written, write, client }
}
