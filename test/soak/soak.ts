import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { startChild } from '../support/child.js'
import { startServer } from '../support/server.js'
import { auditRows, backends, tenantsNotServed, watchCap } from './audit.js'
import { entryOf } from './breakages.js'
import { serveFromCatalog } from './catalog.js'
import { provision, tenantsFile } from './deployment.js'
import { runFaults } from './faults.js'
import { createFindings } from './findings.js'
import { runTraffic } from './traffic.js'

export const startApplication = () =>
  startChild(new URL('server.ts', import.meta.url), { realTimings: true, execArgv: ['--expose-gc'] })

/**
 * Sends at least `requests`, and goes on until every kind of fault has happened. The seed fixes the requests and the
 * order of the faults, but not how they interleave. Gives what happened, and `findings` by the check that made them.
 *
 * `onlyFaults` leaves the other faults out, and the run ends early once the check named `stopAt` has failed.
 */
export async function soak({ requests, clients, seed, minutes, breakage, onlyFaults, stopAt, onProgress }) {
  const { findings, report, expectNone, closeAndCollect } = createFindings()
  const progress = { sent: 0, succeeded: 0, outcomes: {}, faults: {}, acknowledged: new Set(), mostConnections: 0 }

  const server = await startServer({
    flags: ['-c', 'scram_iterations=1', '-c', 'log_min_messages=fatal', '-c', 'timezone=UTC'],
  })
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-soak-'))
  const [application, follower] = [startApplication(), startApplication()]
  const stopBoth = () => Promise.all([application.stop(), follower.stop()])
  const deadline = Date.now() + minutes * 60_000
  // Whatever hangs, the run ends: every order to a stopped application rejects.
  const backstop = setTimeout(stopBoth, minutes * 60_000 + 120_000)
  let ticker
  let hasFailed = false
  Promise.race([application.exited, follower.exited]).then(() => {
    hasFailed = true
  })

  try {
    await provision(server)
    const file = tenantsFile(folder, server.port)
    const entry = entryOf(folder, breakage)
    const [port, catalogPort] = await Promise.all([
      application.ask('serve', { entry, config: file.path }),
      serveFromCatalog({ server, follower, entry, file }),
    ])
    if (onProgress)
      ticker = setInterval(
        () =>
          application.ask('heap').then(
            (heap) => onProgress(progress, heap, findings),
            () => {},
          ),
        15_000,
      )

    const isComplete = () => progress.sent >= requests && progress.metEveryFault
    const isCaught = () => stopAt in findings
    const isDone = () => hasFailed || isCaught() || isComplete() || Date.now() > deadline
    const gap = Math.min(1000, Math.max(40, requests / 40))
    const shared = {
      server,
      application,
      file,
      port,
      catalogPort,
      seed,
      clients,
      gap,
      onlyFaults,
      progress,
      isDone,
      report,
    }
    const jobs = [runTraffic, runFaults, watchCap].map((job) =>
      job(shared).catch((error) => {
        hasFailed = true
        report('crash', error.stack)
      }),
    )
    await Promise.all(jobs)
    if (!isComplete() && !hasFailed && !isCaught())
      report('recovery', `only ${progress.sent} requests were sent in ${minutes} minutes`)

    file.save()
    await application.ask('reload')
    const audits = [
      () => expectNone('recovery', () => tenantsNotServed(port), 30_000),
      () => expectNone('leftovers', () => application.ask('leftWhenIdle')),
      () => expectNone('leftovers', () => backends(server, { unlessIdle: true })),
      () => closeAndCollect(application),
      () => closeAndCollect(follower),
      () => expectNone('leftovers', () => backends(server, { unlessIdle: false })),
      () => auditRows(shared),
    ]
    for (const audit of audits) if (!isCaught()) await audit()
    progress.opened = await application.ask('opened')
  } catch (error) {
    report('crash', error.stack)
  } finally {
    clearInterval(ticker)
    clearTimeout(backstop)
    await stopBoth()
    await server.destroy()
    rmSync(folder, { recursive: true })
  }
  return { ...progress, acknowledged: progress.acknowledged.size, findings }
}
