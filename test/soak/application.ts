import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { asFunction } from 'awilix'
import { desc, sql } from 'drizzle-orm'
import { integer, pgTable, text, timestamp } from 'drizzle-orm/pg-core'
import Fastify from 'fastify'
import { addMoveRoutes } from './moves/routes.js'
import { SENT_TIME } from './type-change.js'

const BUGS =
  /^(SCOPE_CLOSED|NO_CURRENT_TENANT|LIFETIME_VIOLATION|STATEMENT_REFUSED|(Awilix\w*|Type|Range|Reference)Error)$/

/** `product` is the package, or a broken copy. `alive` counts services, and `report` takes what must never happen. */
export async function buildApplication({ product, config, alive, report }) {
  const entries = pgTable('entries', {
    tenantId: product.tenantId(),
    op: integer(),
    part: integer(),
    owner: text(),
    at: timestamp({ mode: 'string' }),
  })

  function counted(kind, build) {
    const resolver = asFunction((cradle) => {
      const service = { ...build(cradle), disposed: false }
      alive[kind]++
      return service
    })
    return resolver.disposer((service) => {
      if (service.disposed) report('lifetime', `a ${kind} service was disposed twice`)
      service.disposed = true
      alive[kind]--
    })
  }

  // It keeps `db` for as long as its tenant's container lives, and must still join each request's own unit.
  const journal = counted('tenant', ({ db, tenant }) => ({
    owner: tenant.id,
    add: (op, ...parts) =>
      db.insert(entries).values(parts.map((part) => ({ op, part, owner: tenant.id, at: SENT_TIME }))),
  }))
  const desk = counted('request', ({ db, tenant, journal }) => ({
    owner: tenant.id,
    journal,
    add: (op, part) => db.insert(entries).values({ op, part, owner: tenant.id, at: SENT_TIME }),
    async owners() {
      const rows = await db.select().from(entries).orderBy(desc(entries.op)).limit(4)
      return rows.length === 0 ? ['nobody'] : rows.flatMap((row) => [row.owner, row.tenantId])
    },
  }))

  const app = Fastify()
  await app.register(product.default, {
    config,
    schema: { entries },
    services: { journal: product.perTenant(journal), desk: desk.scoped() },
  })

  function judged(error) {
    const cause = error.query && error.cause ? error.cause : error
    const code = cause.code ?? cause.name
    if (BUGS.test(code)) report('lifetime', `a handler met ${cause.stack}`)
    return code
  }

  app.setErrorHandler((error, _request, reply) => {
    reply.code(error.statusCode ?? 500).send({ code: judged(error) })
  })

  /** Everyone whom the request's services think they serve, after other requests have had time to interfere. */
  async function owners(request, { desk } = request.diScope.cradle) {
    const { pause } = request.query
    if (pause > 0) await sleep(Number(pause))
    if (desk.disposed || desk.journal.disposed) report('lifetime', 'a service was disposed under a running handler')
    return [request.tenant.id, desk.owner, desk.journal.owner, app.tenancy.resolve('desk').owner]
  }

  app.get('/services', async (request) => ({ owners: await owners(request) }))

  app.get('/read', async (request) => ({
    owners: [...(await owners(request)), ...(await request.diScope.cradle.desk.owners())],
  }))

  app.get('/stream', async (request) => {
    const { desk } = request.diScope.cradle
    async function* body() {
      yield `{"owners":["${desk.owner}"`
      for (let chunk = 0; chunk < 2; chunk++) yield `,${JSON.stringify(await desk.owners()).slice(1, -1)}`
      yield ']}'
    }
    return Readable.from(body())
  })

  app.post('/statement', async (request) => {
    await request.diScope.cradle.journal.add(request.body.op, 1, 2)
    return { owners: await owners(request) }
  })

  app.post('/unit', { config: { unitOfWork: true } }, async (request, reply) => {
    const { op, failure } = request.body
    const { desk, journal, db } = request.diScope.cradle
    await desk.add(op, 1)
    const seen = await owners(request)
    if (failure === 'throw') throw Object.assign(new Error('planned'), { code: 'PLANNED' })
    if (failure === 'status') return reply.code(422).send({ code: 'PLANNED' })
    await journal.add(op, 2)
    if (failure === 'commit') await journal.add(op, 2)
    if (failure === 'swallowed') await db.execute(sql`select 1 / 0`).catch(() => {})
    return { owners: seen }
  })

  app.post('/job', (request) =>
    app.tenancy.run(request.tenant.id, ({ cradle }) =>
      cradle.unitOfWork.run(async () => {
        const { op } = request.body
        const undone = new Error('undone')
        await cradle.desk.add(op, 1)
        const savepoint = cradle.db.transaction(async () => {
          await cradle.desk.add(op, 3)
          throw undone
        })
        await savepoint.catch((error) => error === undone || Promise.reject(error))
        await cradle.journal.add(op, 2)
        return { owners: await owners(request, cradle) }
      }),
    ),
  )

  // An application that imports one `db`, and keeps a query in a module.
  const { db } = app.tenancy
  const newest = db.select().from(entries).orderBy(desc(entries.op)).limit(4)
  const addBoth = (op, owner) =>
    db.transaction(async (tx) => {
      await tx.insert(entries).values({ op, part: 1, owner, at: SENT_TIME })
      await db.insert(entries).values({ op, part: 2, owner, at: SENT_TIME })
    })

  app.get('/current', async (request) => ({
    owners: [...(await owners(request)), ...(await newest).flatMap((row) => [row.owner, row.tenantId])],
  }))

  app.post('/current', async (request) => {
    const seen = await owners(request)
    await addBoth(request.body.op, request.tenant.id)
    return { owners: seen }
  })

  // It writes after its response, so a fault may lose its rows. They must still be whole, and in the right place.
  app.post('/later', async ({ body, tenant }) => {
    void sleep(2)
      .then(() => addBoth(body.op, tenant.id))
      // Its tenant may have been removed and added again meanwhile.
      .catch((error) => error.code === 'SCOPE_CLOSED' || judged(error))
    return { owners: [tenant.id] }
  })

  addMoveRoutes(app)
  return app
}
