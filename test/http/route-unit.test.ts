import { Readable } from 'node:stream'
import { sql } from 'drizzle-orm'
import { withRollback } from 'fastify-tenantry/testing'
import postgres from 'postgres'
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest'
import { as, configOf, dial, gate, makeApp } from '../support/app.js'
import { useClock } from '../support/clock.js'
import { createDatabase } from '../support/postgres.js'
import { until } from '../support/until.js'

let url
let outside

beforeAll(async () => {
  ;({ url } = await createDatabase('route_unit'))
  outside = postgres(url, { max: 1 })
  await outside`create table notes (text text, unique (text) deferrable initially deferred)`
})
beforeEach(() => outside`delete from notes`)
afterAll(() => outside.end())

const stored = async () => (await outside`select text from notes order by 1`).map((row) => row.text)
const write = (request, text) => request.diScope.cradle.db.execute(sql`insert into notes values (${text})`)
const post = (app) => app.inject({ method: 'POST', url: '/', headers: as('acme') })
const appWith = (options = { unitOfWork: 'writes' }, fastifyOptions = {}) =>
  makeApp({ config: configOf([{ id: 'acme', connectionString: url }]), ...options }, fastifyOptions)

/** Each way in which a handler can answer 201, once `work` is done. */
const styles = {
  'returns a value': (work) => async (request, reply) => {
    await work(request)
    reply.code(201)
    return 'made'
  },
  'returns reply.send()': (work) => (request, reply) => work(request).then(() => reply.code(201).send('made')),
  'sends and returns nothing': (work) => (request, reply) =>
    work(request).then(() => void reply.code(201).send('made')),
  'sends from a callback': (work) => (request, reply) =>
    void work(request).then(() => void reply.code(201).send('made')),
  'sends inside a joined unit': (work) => (request, reply) =>
    request.diScope.cradle.unitOfWork.run(() => work(request).then(() => reply.code(201).send('made'))),
  'sends a stream': (work) => (request, reply) =>
    work(request).then(() => reply.code(201).send(Readable.from(['made']))),
  'returns a Response': (work) => (request) => work(request).then(() => new Response('made', { status: 201 })),
  'writes to reply.raw': (work) => (request, reply) =>
    work(request).then(() => void reply.raw.writeHead(201).end('made')),
}

describe.each(Object.keys(styles))('a handler that %s', (style) => {
  it('has committed when the client gets its answer', async () => {
    const app = await appWith()
    app.post(
      '/',
      styles[style]((request) => write(request, 'a')),
    )
    const response = await post(app)
    expect([response.statusCode, response.body, await stored()]).toEqual([201, 'made', ['a']])
    await until(() => expect(app.tenancy.stats().inFlight).toBe(0))
  })

  it('gives an error when the commit fails, even through an error handler that sets no status', async () => {
    const app = await appWith()
    app.setErrorHandler(() => 'lost')
    app.post(
      '/',
      styles[style]((request) => write(request, 'a').then(() => write(request, 'a'))),
    )
    const response = await post(app)
    expect([response.statusCode, response.body, await stored()]).toEqual([500, 'lost', []])
    await until(() => expect(app.tenancy.stats().inFlight).toBe(0))
  })
})

describe("a route's unit of work", () => {
  it.each([
    ['a throw', () => Promise.reject(new Error('no')), 500],
    ['a thrown value that is no Error', () => Promise.reject('no'), 500],
    ['a returned error', () => new Error('no'), 500],
    ['a status of 400', (reply) => reply.code(400).send('no'), 400],
    ['a status with a returned value', (reply) => reply.code(409) && 'no', 409],
    ['a Response with such a status', () => new Response('no', { status: 422 }), 422],
    ['a raw status', (reply) => void reply.raw.writeHead(403).end(), 403],
    ['callNotFound', (reply) => void reply.callNotFound(), 404],
  ])('rolls back on %s', async (_name, end, status) => {
    const app = await appWith()
    app.post('/', (request, reply) => write(request, 'a').then(() => end(reply)))
    expect([(await post(app)).statusCode, await stored()]).toEqual([status, []])
  })

  it('tells the client of an SQL error that the handler swallowed', async () => {
    const app = await appWith()
    app.post('/', async (request) => {
      await write(request, 'a')
      await request.diScope.cradle.db.execute('select 1 / 0').catch(() => {})
      return 'made'
    })
    expect([(await post(app)).json().code, await stored()]).toEqual(['UNIT_OF_WORK_ROLLED_BACK', []])
  })

  it('answers 503 with Retry-After when the backend is killed in the middle', async () => {
    const app = await appWith()
    app.post('/', async (request) => {
      await write(request, 'a')
      const [{ pid }] = await request.diScope.cradle.db.execute('select pg_backend_pid() as pid')
      await outside`select pg_terminate_backend(${pid}, 5000)`
      return 'made'
    })
    const response = await post(app)
    expect([response.statusCode, response.headers['retry-after'], await stored()]).toEqual([503, '1', []])
  })

  it('breaks the connection of a hijacked reply whose commit fails', async () => {
    const app = await appWith()
    app.post('/', async (request, reply) => {
      await write(request, 'a').then(() => write(request, 'a'))
      reply.hijack().raw.end('made')
    })
    const client = await dial(app)
    client.send('POST', '/', 'acme', '{}')
    await until(() => expect(client.socket.destroyed).toBe(true))
    expect(client.received()).toBe('')
  })

  it('leaves the error handler and onResponse outside, so that they can write', async () => {
    const app = await appWith()
    app.setErrorHandler((_error, request) => write(request, 'error handler').then(() => 'lost'))
    app.addHook('onResponse', (request) => write(request, 'onResponse'))
    app.post('/', (request) => write(request, 'handler').then(() => Promise.reject(new Error('no'))))
    await post(app)
    await expect.poll(stored).toEqual(['error handler', 'onResponse'])
  })

  it('commits although the client has left', async () => {
    const app = await appWith()
    const [entered, finish] = [gate(), gate()]
    app.post('/', async (request) => {
      entered.open(await write(request, 'a'))
      await finish
      await write(request, 'b')
    })
    const client = await dial(app)
    client.send('POST', '/', 'acme', '{}')
    await entered
    await client.leave()
    finish.open()
    await expect.poll(stored).toEqual(['a', 'b'])
    await expect.poll(() => app.tenancy.stats().leases).toBe(0)
  })

  it('lets a streamed body query after the commit', async () => {
    const app = await appWith()
    app.post('/', async (request) => {
      await write(request, 'a')
      async function* body() {
        yield (await request.diScope.cradle.db.execute('select text from notes'))[0].text
      }
      return Readable.from(body())
    })
    expect((await post(app)).body).toBe('a')
  })

  it.each([
    ['its own timeout', { timeoutMs: 20_000 }, {}],
    ["Fastify's handlerTimeout", true, { handlerTimeout: 20_000 }],
  ])(
    'refuses the late success and the late write of a handler that outlasts %s',
    async (_name, unitOfWork, options) => {
      const clock = useClock()
      const app = await appWith({}, options)
      const [timedOut, late] = [gate(), gate()]
      app.setErrorHandler((_error, _request, reply) => timedOut.open() ?? late.then(() => reply.code(503).send('lost')))
      app.post('/', { config: { unitOfWork } }, async (request, reply) => {
        await write(request, 'a')
        clock.skip(20_000)
        await timedOut
        reply.send('made')
        late.open(write(request, 'b').catch((error) => error.code))
      })
      expect([(await post(app)).body, await late, await stored()]).toEqual(['lost', 'UNIT_OF_WORK_ROLLED_BACK', []])
      await expect.poll(() => app.tenancy.stats().leases).toBe(0)
    },
  )

  it('runs the handler again on a serialization failure, with a clean reply', async () => {
    const app = await appWith({})
    let runs = 0
    app.post('/', { config: { unitOfWork: { retries: 1 } } }, async (request, reply) => {
      reply.header(`x-run-${++runs}`, 'yes')
      await write(request, `run ${runs}`)
      if (runs === 1) await request.diScope.cradle.db.execute("do $$ begin raise using errcode = '40001'; end $$")
      return 'made'
    })
    const { body, headers } = await post(app)
    expect([body, headers['x-run-1'], headers['x-run-2'], await stored()]).toEqual([
      'made',
      undefined,
      'yes',
      ['run 2'],
    ])
  })

  it("covers the writing methods alone under 'writes', and no route that opts out", async () => {
    const app = await appWith()
    const handler = (request) => write(request, request.method + request.url).then(() => new Error('no'))
    app.all('/', handler).post('/out', { config: { unitOfWork: false } }, handler)
    for (const method of ['GET', 'POST', 'PUT', 'PATCH', 'DELETE'])
      await app.inject({ method, url: '/', headers: as('acme') })
    await app.inject({ method: 'POST', url: '/out', headers: as('acme') })
    expect(await stored()).toEqual(['GET/', 'POST/out'])
  })

  it('takes no connection for a request that sends no query', async () => {
    const app = await appWith()
    app.post('/', () => 'made')
    expect((await post(app)).body).toBe('made')
    expect(app.tenancy.stats().servers.filter((server) => server.open > 0)).toEqual([])
  })

  it('is not joined by a job, which may outlive it', async () => {
    const app = await appWith()
    app.post('/', async (request) => {
      await write(request, 'handler')
      await app.tenancy.run('acme', (diScope) => write({ diScope }, 'job'))
      throw new Error('no')
    })
    await post(app)
    expect(await stored()).toEqual(['job'])
  })

  it('leaves nothing behind inside withRollback, where later requests still see it', async () => {
    const app = await appWith()
    app.post('/', (request) => write(request, 'a').then(() => 'made'))
    app.get('/', (request) => request.diScope.cradle.db.execute('select text from notes'))
    await withRollback(app.tenancy, async () => {
      await post(app)
      expect((await app.inject({ url: '/', headers: as('acme') })).json()).toEqual([{ text: 'a' }])
    })
    expect(await stored()).toEqual([])
  })
})
