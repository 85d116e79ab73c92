// The application under test, in a process of its own so that whatever is left in it afterwards is its own doing.
import { subscribe } from 'node:diagnostics_channel'
import { Socket } from 'node:net'
import { buildApplication } from './application.js'
import { CAP } from './deployment.js'

const alive = { request: 0, tenant: 0, scopes: 0 }
const findings = []
const counts = {}
function report(check, detail) {
  counts[check] = (counts[check] ?? 0) + 1
  if (counts[check] <= 100) findings.push({ check, detail })
}
let app

subscribe('tenantry:scope:open', () => alive.scopes++)
subscribe('tenantry:scope:close', () => alive.scopes--)
process.on('unhandledRejection', (error) => report('crash', `unhandled rejection: ${error?.stack ?? error}`))
process.on('uncaughtException', (error) => report('crash', `uncaught exception: ${error.stack}`))
process.on('warning', (warning) => report('crash', `warning: ${warning.stack}`))

// Node lists only the timers that keep the process running, and one that does not is a leak all the same.
const timers = new Set()
for (const name of ['setTimeout', 'setInterval']) {
  const original = globalThis[name]
  globalThis[name] = (...args) => {
    if (timers.size % 1024 === 1023) pendingTimers()
    const timer = original(...args)
    timers.add(timer)
    return timer
  }
}

function pendingTimers() {
  for (const timer of timers) if (timer._destroyed) timers.delete(timer)
  return [...timers]
}

// Postgres is asked only now and then, which can miss a connection too many. This misses none.
const sockets = new Set()
let opened = 0
const { connect } = Socket.prototype
Socket.prototype.connect = function (...args) {
  opened++
  for (const socket of sockets) if (socket.destroyed) sockets.delete(socket)
  if (sockets.add(this).size > CAP) report('cap', `the process held ${sockets.size} sockets under a cap of ${CAP}`)
  return connect.apply(this, args)
}

const nonZero = (counts) => Object.entries(counts).flatMap(([what, count]) => (count === 0 ? [] : [`${count} ${what}`]))

const orders = {
  async serve({ entry, config }) {
    app = await buildApplication({ product: await import(entry), config, alive, report })
    await app.listen({ host: '127.0.0.1', port: 0 })
    return app.server.address().port
  },
  evict: (id) => app.tenancy.evict(id),
  reload: () =>
    app.tenancy.reload().then(
      () => true,
      () => false,
    ),
  heap() {
    globalThis.gc()
    return process.memoryUsage().heapUsed
  },
  leftWhenIdle() {
    const { cachedTenants, retiredTenants, leases, inFlight, servers } = app.tenancy.stats()
    const sum = (count) => servers.reduce((total, server) => total + count(server), 0)
    return nonZero({
      scopes: alive.scopes,
      'request services': alive.request,
      'services of tenants that are not cached': Math.max(0, alive.tenant - cachedTenants),
      leases,
      'retired containers': retiredTenants,
      'requests or jobs in flight': inFlight,
      'connections in use': sum(({ open, idle }) => open - idle),
      'waits for a connection': sum(({ waiting }) => waiting),
    })
  },
  close: () => app.close(),
  leftWhenClosed() {
    const handles = process.getActiveResourcesInfo().filter((kind) => /TCP|Timeout|FSEvent|StatWatcher/.test(kind))
    return [
      ...nonZero({ 'tenant services': alive.tenant }),
      ...handles.map((kind) => `a ${kind}`),
      ...pendingTimers().map(
        (timer) => `a timer of ${timer._idleTimeout} ms for ${String(timer._onTimeout).slice(0, 80)}`,
      ),
    ]
  },
  findings: () => findings,
  opened: () => opened,
}

let queue = Promise.resolve()
process.on('message', ({ order, details }) => {
  queue = queue
    .then(() => orders[order](details))
    .then(
      (answer) => process.send({ answer }),
      (error) => {
        console.error(error)
        process.exit(1)
      },
    )
})
process.on('disconnect', () => process.exit())
