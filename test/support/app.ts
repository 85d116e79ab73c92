import { once } from 'node:events'
import { connect } from 'node:net'
import { Writable } from 'node:stream'
import { asFunction } from 'awilix'
import Fastify from 'fastify'
import tenantry, { createTenancy } from 'fastify-tenantry'
import { onTestFinished } from 'vitest'

/** Tenants whose databases are never opened. */
export function configOf(tenants = [{ id: 'acme' }, { id: 'globex' }], rest = {}) {
  return {
    identify: { domains: ['example.com'], header: 'x-tenant-id' },
    defaults: { connectionString: 'postgres://app:secret@unused.invalid/{id}' },
    tenants,
    ...rest,
  }
}

/** Fastify's logger options, and the lines that it writes. */
export function captureLog() {
  const lines = []
  const stream = new Writable({
    write(chunk, _encoding, done) {
      lines.push(JSON.parse(chunk))
      done()
    },
  })
  return { lines, options: { level: 'info', stream } }
}

export function makeTenancy(options = {}) {
  const { lines, options: logger } = captureLog()
  const tenancy = createTenancy({ config: configOf(), logger: Fastify({ logger }).log, ...options })
  onTestFinished(() => tenancy.close())
  return Object.assign(tenancy, { lines })
}

export function bareApp(fastifyOptions = {}) {
  const { lines, options: logger } = captureLog()
  const app = Fastify({ logger, ...fastifyOptions })
  app.decorate('lines', lines)
  onTestFinished(() => app.close())
  return app
}

export async function makeApp(options = {}, fastifyOptions = {}) {
  const app = bareApp(fastifyOptions)
  await app.register(tenantry, { config: configOf(), ...options })
  return app
}

export const as = (id, headers = {}) => ({ host: `${id}.example.com`, ...headers })

/** A promise that a test settles by hand. */
export function gate() {
  let open
  const opened = new Promise((resolve) => {
    open = resolve
  })
  return Object.assign(opened, { open })
}

/** A scoped service that records its life in `events`. */
export function probe(events) {
  return asFunction(() => {
    events.push('built')
    return { disposed: false }
  })
    .scoped()
    .disposer((instance) => {
      instance.disposed = true
      events.push('disposed')
    })
}

/** A real socket to the app, which starts listening if it does not yet. */
export async function dial(app) {
  if (!app.server.listening) await app.listen({ host: '127.0.0.1', port: 0 })
  const accepted = once(app.server, 'connection')
  const socket = connect(app.server.address().port, '127.0.0.1')
  let received = ''
  socket.on('data', (chunk) => {
    received += chunk
  })
  socket.on('error', () => {})
  onTestFinished(() => void socket.destroy())
  const [serverSide] = await accepted
  const gone = new Promise((resolve) => serverSide.once('close', resolve))
  return {
    socket,
    received: () => received,
    send(method, url, id, body = undefined, length = body?.length) {
      const content = body === undefined ? '' : `content-type: application/json\r\ncontent-length: ${length}\r\n`
      socket.write(`${method} ${url} HTTP/1.1\r\nhost: ${id}.example.com\r\n${content}\r\n${body ?? ''}`)
    },
    /** Resolves once the server has seen the client go, and has had its turn to react. */
    async leave() {
      socket.destroy()
      await gone
      for (let turn = 0; turn < 3; turn++) await new Promise(setImmediate)
    },
  }
}
