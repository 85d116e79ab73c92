import { setTimeout as sleep } from 'node:timers/promises'
import { sql } from 'drizzle-orm'

/** The routes that a move makes hard. Each `find` answers with the parts of one write that it can see. */
export function addMoveRoutes(app) {
  const find = async ({ db, tenant }, op) => {
    const rows = await db.execute(sql`select part, owner, tenant_id from entries where op = ${op} order by part`)
    return {
      owners: [tenant.id, ...rows.flatMap((row) => [row.owner, row.tenant_id])],
      parts: rows.map((row) => row.part),
    }
  }
  app.post('/find', (request) => find(request.diScope.cradle, request.body.op))

  async function writeAndLinger({ journal }, request) {
    await journal.add(request.body.op, 1, 2)
    await sleep(Number(request.query.pause))
    return { owners: [journal.owner] }
  }
  app.post('/write-and-linger', { config: { unitOfWork: true } }, (request) =>
    writeAndLinger(request.diScope.cradle, request),
  )

  app.post('/read-then-write', { config: { unitOfWork: true } }, async (request) => {
    const { desk, journal } = request.diScope.cradle
    const owners = await desk.owners()
    await sleep(Number(request.query.pause))
    await journal.add(request.body.op, 1, 2)
    return { owners }
  })

  // One lease a tenant stays open for the whole run, as a socket's would. Its routes have no tenant, so none is held.
  const leases = new Map()
  const endings = []
  function keptFor(request) {
    const id = request.headers.host.split('.')[0]
    const open = (opened, failed) =>
      app.tenancy.run(id, ({ cradle }) => new Promise((end) => [endings.push(end), opened({ cradle })])).catch(failed)
    if (!leases.has(id)) leases.set(id, new Promise(open))
    return leases.get(id)
  }
  const noTenant = { config: { tenant: false } }
  app.post('/kept/find', noTenant, async (request) => find((await keptFor(request)).cradle, request.body.op))
  app.post('/kept/write', noTenant, async (request) => writeAndLinger((await keptFor(request)).cradle, request))
  app.post('/kept/end', noTenant, async () => ({ ended: endings.splice(0).map((end) => end()).length }))
}
