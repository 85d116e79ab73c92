import { mkdtempSync, rmSync } from 'node:fs'
import { Agent } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { seededRandom } from '../../support/random.js'
import { startServer } from '../../support/server.js'
import { entryOf } from '../breakages.js'
import { createFindings } from '../findings.js'
import { startApplication } from '../soak.js'
import { send } from '../traffic.js'
import { createMovingDeployment, IDS, MOVERS } from './deployment.js'
import { createTraffic } from './traffic.js'

const PROCESSES = 2
/** Longer than the mover waits before it closes the fence, and than the copy of a small tenant. */
const LINGER_MS = 3000

/** Moves tenants between isolations while several processes serve them from a catalog. No request may fail. */
export async function soakMoves({ moves, clients, seed, breakage, onlyHardships, stopAt }) {
  const { findings, report, expectNone, closeAndCollect } = createFindings()
  const progress = { sent: 0, outcomes: {}, moves: {}, heldMs: [] }
  const server = await startServer({ flags: ['-c', 'scram_iterations=1', '-c', 'log_min_messages=fatal'] })
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-soak-'))
  const children = Array.from({ length: PROCESSES }, startApplication)
  const agent = new Agent({ keepAlive: true })
  let deployment
  let acknowledged = 0

  try {
    const entry = entryOf(folder, breakage)
    deployment = await createMovingDeployment(server, folder, await import(entry))
    await deployment.createTenants()
    const ports = await Promise.all(children.map((child) => child.ask('serve', { entry, config: deployment.config })))
    const traffic = createTraffic({ ports, agent, seed, progress, report })

    let isDone = false
    const load = Promise.all(Array.from({ length: clients }, (_, index) => traffic.client(index, () => isDone)))
    const isCaught = () => stopAt in findings
    await runMoves({ moves, seed, deployment, traffic, children, ports, progress, onlyHardships, isCaught }).catch(
      (error) => report('crash', error.stack),
    )
    isDone = true
    await load
    acknowledged = traffic.written.size

    for (const [index, child] of children.entries()) {
      await send(ports[index], agent, { path: '/kept/end', isWrite: true })
      await expectNone('leftovers', () => child.ask('leftWhenIdle'))
      await closeAndCollect(child)
    }
    await auditRows(deployment, traffic.written, report)
  } catch (error) {
    report('crash', error.stack)
  } finally {
    agent.destroy()
    await Promise.all([...children.map((child) => child.stop()), deployment?.tenancy.close()])
    await server.destroy()
    rmSync(folder, { recursive: true })
  }
  return { ...progress, acknowledged, findings }
}

/** Each move meets one hardship, which begins just before the cut-over. */
async function runMoves({ moves, seed, deployment, traffic, children, ports, progress, onlyHardships, isCaught }) {
  const random = seededRandom(seed, 'moves')
  const hardships = Object.entries({
    'a write open at the fence': (tenant) => traffic.write({ tenant, path: '/write-and-linger', pause: LINGER_MS }),
    'a unit that read before it': (tenant) => traffic.write({ tenant, path: '/read-then-write', pause: LINGER_MS }),
    // It sleeps through the switch, and wakes to a read of what was written at the new place meanwhile.
    async 'a process that stalls'(tenant, moved) {
      const index = random.below(children.length)
      const thaw = children[index].freeze()
      try {
        await moved
        const [findAt, port] = [ports[index], ports.at(index - 1)]
        await traffic.write({ tenant, path: '/statement', port, findAt, onFind: () => sleep(200).then(thaw) })
      } finally {
        thaw()
      }
    },
    undone: () => {},
  }).filter(([name]) => !onlyHardships?.length || onlyHardships.includes(name))

  for (let number = 0; number < moves && !isCaught(); number++) {
    const [name, hardship] = hardships[number % hardships.length]
    const id = random.pick(MOVERS)
    const undo = new AbortController()
    let onMoved
    const moved = new Promise((resolve) => {
      onMoved = resolve
    })
    let meanwhile
    async function onProgress({ step }) {
      if (step === 'switch' && name === 'undone') undo.abort()
      if (step !== (name === 'a process that stalls' ? 'switch' : 'hold') || meanwhile) return
      meanwhile = hardship(id, moved)
      await sleep(200)
    }
    try {
      progress.heldMs.push((await deployment.move(id, random, { onProgress, signal: undo.signal })).heldMs)
    } catch (error) {
      if (error !== undo.signal.reason) throw error
    } finally {
      onMoved()
    }
    await meanwhile
    progress.moves[name] = (progress.moves[name] ?? 0) + 1
  }
}

async function auditRows(deployment, written, report) {
  const missing = new Map(written)
  for (const id of IDS) {
    for (const { op, parts, owners } of await deployment.rowsOf(id)) {
      if (owners.some((owner) => owner !== id)) report('crossing', `${id} has rows of ${owners} from request ${op}`)
      if (parts !== '1,2') report('atomicity', `request ${op} left parts ${parts} with ${id}`)
      if (missing.get(op) === id) missing.delete(op)
    }
  }
  for (const [op, id] of missing) report('acknowledged', `request ${op} was told of success, and ${id} lacks its rows`)
}
