import { on, once } from 'node:events'
import { describe, expect, it, onTestFinished } from 'vitest'
import WebSocket from 'ws'
import { notes } from '../../example/schema.js'
import { as, makeApp } from '../support/app.js'
import { loadRecipe } from './load-recipe.js'
import { textsOf, twoTenants } from './two-tenants.js'

async function graphqlApp({ undo = [], units = true, ...options } = {}) {
  const { addGraphql } = await loadRecipe('recipes/graphql', { heading: 'Subscriptions', undo })
  const { runMutationsInUnits } = await loadRecipe('recipes/graphql', { heading: 'A unit of work for each mutation' })
  const app = await makeApp({ config: await twoTenants(), ...options })
  await addGraphql(app)
  if (units) runMutationsInUnits(app)

  const { addNote } = app.graphql.schema.getMutationType().getFields()
  const add = addNote.resolve
  const dbOf = (context) => context.reply.request.diScope.cradle.db
  const endings = {
    throws: () => Promise.reject(new Error('No')),
    returns: () => new Error('No'),
    sql: (context) => dbOf(context).execute('select 1 / 0'),
  }
  app.graphql.extendSchema('extend type Mutation { fail(text: String!): Note } extend type Note { count: Int }')
  app.graphql.defineResolvers({
    Mutation: { fail: (root, args, context) => add(root, args, context).then(() => endings[args.text](context)) },
    Note: { count: async (_note, _args, context) => dbOf(context).$count(notes) },
  })
  await app.listen({ host: '127.0.0.1', port: 0 })
  return app
}

const send = (app, id, query) => app.inject({ method: 'POST', url: '/graphql', headers: as(id), body: { query } })
const addNote = (app, id, text) => send(app, id, `mutation { addNote(text: "${text}") { id } }`)
const dial = (app, id) =>
  new WebSocket(`ws://127.0.0.1:${app.server.address().port}/graphql`, 'graphql-transport-ws', { headers: as(id) })

/** Resolves, once the subscription is in place, with a function that gives its next note. */
async function subscribe(app, id) {
  const { emitter } = app.graphql.pubsub
  const listen = emitter.on
  const listening = new Promise((resolve) => {
    emitter.on = (...args) => resolve(listen.apply(emitter, args))
  })
  const socket = dial(app, id)
  onTestFinished(() => socket.terminate())
  const messages = on(socket, 'message')
  const next = async () => JSON.parse((await messages.next()).value[0])
  await once(socket, 'open')
  socket.send(JSON.stringify({ type: 'connection_init' }))
  await next()
  socket.send(
    JSON.stringify({ type: 'subscribe', id: '1', payload: { query: 'subscription { noteAdded { text count } }' } }),
  )
  await listening
  emitter.on = listen
  return async () => (await next()).payload.data.noteAdded
}

describe('subscriptions', () => {
  it("on a topic that tenants share get another tenant's event", async () => {
    const app = await graphqlApp({ undo: [["topicOf(context, 'notes')", "'notes'"]] })
    const nextOfGlobex = await subscribe(app, 'globex')
    await addNote(app, 'acme', 'secret')
    expect((await nextOfGlobex()).text).toBe('secret')
  })

  it("get only their own tenant's events, and resolve fields in their own tenant's data", async () => {
    const app = await graphqlApp()
    const nextOfAcme = await subscribe(app, 'acme')
    const nextOfGlobex = await subscribe(app, 'globex')
    await addNote(app, 'acme', 'first')
    expect(await nextOfAcme()).toEqual({ text: 'first', count: 1 })
    await addNote(app, 'acme', 'second')
    await addNote(app, 'globex', 'own')
    expect(await nextOfGlobex()).toEqual({ text: 'own', count: 1 })
    expect((await send(app, 'globex', '{ notes { text } }')).json().data.notes).toEqual([{ text: 'own' }])
  })

  it('are refused to a caller whom authorize refuses', async () => {
    const app = await graphqlApp({ authorize: (_request, tenant) => tenant.id === 'acme' })
    const [error] = await once(dial(app, 'globex'), 'error')
    expect(error.message).toContain('403')
  })
})

describe('a mutation that inserts and then fails', () => {
  it("is committed by unitOfWork: 'writes' alone", async () => {
    const app = await graphqlApp({ unitOfWork: 'writes', units: false })
    const response = await send(app, 'acme', 'mutation { fail(text: "throws") { id } }')
    expect([response.statusCode, await textsOf(app.tenancy, 'acme')]).toEqual([200, ['throws']])
  })

  it.for([['writes'], [undefined]])(
    'is rolled back alone and not published, with unitOfWork: %s',
    async ([unitOfWork]) => {
      const app = await graphqlApp({ unitOfWork })
      const next = await subscribe(app, 'acme')
      const failures = ['throws', 'returns', 'sql'].map((how) => `${how}: fail(text: "${how}") { text }`).join(' ')
      const response = await send(
        app,
        'acme',
        `mutation { a: addNote(text: "a") { text } ${failures} b: addNote(text: "b") { text } }`,
      )
      expect(response.statusCode).toBe(200)
      expect(response.json().data).toEqual({
        a: { text: 'a' },
        throws: null,
        returns: null,
        sql: null,
        b: { text: 'b' },
      })
      expect(await textsOf(app.tenancy, 'acme')).toEqual(['a', 'b'])
      expect([(await next()).text, (await next()).text]).toEqual(['a', 'b'])
    },
  )
})
