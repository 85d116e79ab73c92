import { Readable } from 'node:stream'
import { DrizzleQueryError, sql } from 'drizzle-orm'
import { LogController } from 'fastify'
import postgres from 'postgres'
import { beforeAll, describe, expect, it } from 'vitest'
import { as, configOf, makeApp } from '../support/app.js'
import { createDatabase } from '../support/postgres.js'

const PLAIN = {
  statusCode: 500,
  error: 'Internal Server Error',
  message: 'The request failed. The cause is in the log.',
}
const SECRET = 'ann@private.test'
let config

beforeAll(async () => {
  const { url } = await createDatabase()
  const owner = postgres(url)
  await owner.unsafe('create table people (age int, email text unique deferrable initially deferred)')
  await owner.end()
  config = configOf([{ id: 'acme', connectionString: url }])
})

const dbOf = (request) => request.diScope.cradle.db
const insert = (db) => db.execute(sql`insert into people (age) values (${SECRET})`)
const fail = async (request) => void (await insert(dbOf(request)))
const failure = (request) => fail(request).catch((error) => error)
const twice = async (db) => void (await db.execute(sql`insert into people (email) values (${SECRET}), (${SECRET})`))
const wrapping = (wrap) => async (request) => Promise.reject(wrap(await failure(request)))
const ok = async () => 'ok'

async function answer(declare, options = {}, fastifyOptions = {}) {
  const app = await makeApp({ config, ...options }, fastifyOptions)
  declare(app)
  const response = await app.inject({ url: '/', headers: as('acme') })
  return { status: response.statusCode, body: response.json(), headers: response.headers, lines: app.lines }
}

describe('an SQL error answers a plain 500, and the log has it whole', () => {
  const hook = (name) => (app) => app.get('/', { [name]: fail }, async () => ({}))
  const cases = {
    'in a handler': (app) => app.get('/', fail),
    'in a unit of work': (app) => app.get('/', { config: { unitOfWork: true } }, fail),
    'after the handler set 201': (app) => app.get('/', (_request, reply) => fail(reply.code(201).request)),
    'from $client': (app) => app.get('/', async (request) => dbOf(request).$client.unsafe('select $1::int', [SECRET])),
    "at the commit of a route's unit": (app) =>
      app.get('/', { config: { unitOfWork: true } }, (request) => twice(dbOf(request))),
    'at the commit of a transaction': (app) => app.get('/', (request) => dbOf(request).transaction(twice)),
    'as the cause of another error': (app) =>
      app.get(
        '/',
        wrapping((cause) => new Error(`Could not save: ${cause.message}`, { cause })),
      ),
    'two causes down': (app) =>
      app.get(
        '/',
        wrapping((cause) => new Error(`${cause.params}`, { cause: new Error('Not saved', { cause }) })),
      ),
    'among several errors': (app) =>
      app.get(
        '/',
        wrapping((error) => new AggregateError([error], error.message)),
      ),
    'given to reply.send': (app) => app.get('/', async (request, reply) => reply.send(await failure(request))),
    'returned by the handler': (app) => app.get('/', failure),
    'in a stream that has sent nothing': (app) =>
      app.get('/', (request) =>
        Readable.from(
          (async function* () {
            yield await fail(request)
          })(),
        ),
      ),
    'in onRequest': hook('onRequest'),
    'in preHandler': hook('preHandler'),
    'in preSerialization': hook('preSerialization'),
    'in onSend, which fails again for the error': hook('onSend'),
    'in an onSend that takes a callback': (app) =>
      app.get('/', { onSend: (request, _reply, _payload, done) => void failure(request).then(done) }, ok),
    'in a not-found handler': (app) => app.setNotFoundHandler(fail),
    'after callNotFound': (app) => app.setNotFoundHandler(fail).get('/', (_request, reply) => reply.callNotFound()),
    'on a route with no tenant': (app) =>
      app.get('/', { config: { tenant: false } }, () => app.tenancy.run('acme', ({ cradle }) => insert(cradle.db))),
    'that an error handler throws on': (app) => app.setErrorHandler((error) => Promise.reject(error)).get('/', fail),
    'that an error handler sends on': (app) =>
      app.setErrorHandler((error, _request, reply) => void reply.send(error)).get('/', fail),
    'in an error handler': (app) =>
      app.get('/', { errorHandler: (_error, request) => fail(request) }, () => Promise.reject(new Error('First'))),
    'under a response schema that would show the statement': (app) =>
      app.get('/', { schema: { response: { 500: { type: 'object', properties: showing } } } }, fail),
  }
  const showing = { statusCode: { type: 'integer' }, error: {}, message: {}, query: {}, params: {} }

  it.each(Object.keys(cases))('%s', async (name) => {
    const { status, body, lines } = await answer(cases[name])
    expect([status, body]).toEqual([500, PLAIN])
    const logged = lines.find((line) => line.level === 50)
    expect(logged.sqlError.code).toMatch(/^(22P02|23505)$/)
    expect(JSON.stringify(logged)).toContain(SECRET)
  })

  it('in authorize', async () => {
    expect((await answer((app) => app.get('/', ok), { authorize: fail })).body).toEqual(PLAIN)
  })

  it('once, with the statement, also where requests are not logged', async () => {
    const { body, lines } = await answer(
      (app) => app.get('/', fail),
      {},
      { logController: new LogController({ disableRequestLogging: true }) },
    )
    expect(body).toEqual(PLAIN)
    expect(lines.filter((line) => line.level === 50)).toMatchObject([
      { tenantId: 'acme', err: { query: 'insert into people (age) values ($1)', params: [SECRET] } },
    ])
  })
})

it("gives error handlers and onError hooks drizzle's error unchanged", async () => {
  const seen = []
  await answer((app) => {
    app.addHook('onError', async (_request, _reply, error) => void seen.push(error))
    app.setErrorHandler((error) => {
      seen.push(error)
      throw error
    })
    app.get('/', fail)
  })
  expect(seen).toHaveLength(2)
  for (const error of seen) {
    expect(error).toBeInstanceOf(DrizzleQueryError)
    expect(error).toMatchObject({ message: expect.stringContaining(SECRET), cause: { code: '22P02' } })
  }
})

describe('an answer that the application chose', () => {
  const conflict = (message, cause) =>
    Object.assign(new Error(message, { cause }), { statusCode: 409, code: 'TAKEN', headers: { 'x-why': 'taken' } })

  it('goes out as it is, though an SQL error caused it', async () => {
    const { body } = await answer((app) =>
      app.get(
        '/',
        wrapping((cause) => conflict('That is taken.', cause)),
      ),
    )
    expect(body).toMatchObject({ statusCode: 409, code: 'TAKEN', message: 'That is taken.' })
  })

  it("keeps its status, code and headers, and loses a message that repeats the SQL error's", async () => {
    const { body, headers } = await answer((app) =>
      app.get(
        '/',
        wrapping((error) => conflict(`Taken: ${error.cause.message}`, error)),
      ),
    )
    expect(body).toEqual({ statusCode: 409, code: 'TAKEN', error: 'Conflict', message: PLAIN.message })
    expect(headers['x-why']).toBe('taken')
  })

  it('keeps the status that was set for the SQL error itself', async () => {
    const { body } = await answer((app) =>
      app.setErrorHandler((error, _request, reply) => reply.code(422).send(error)).get('/', fail),
    )
    expect(body).toEqual({ statusCode: 422, error: 'Unprocessable Entity', message: PLAIN.message })
  })
})

it("leaves the package's own errors, and errors that have nothing to do with SQL, as they are", async () => {
  const swallowed = await answer((app) =>
    app.get('/', { config: { unitOfWork: true } }, (request) => failure(request).then(ok)),
  )
  expect(swallowed.body).toMatchObject({ statusCode: 500, code: 'UNIT_OF_WORK_ROLLED_BACK' })
  expect(JSON.stringify(swallowed.body)).not.toContain(SECRET)
  const other = await answer((app) => app.get('/', () => Promise.reject(new Error('No paper'))))
  expect(other.body).toMatchObject({ statusCode: 500, message: 'No paper' })
})
