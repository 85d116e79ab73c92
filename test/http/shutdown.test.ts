import { execFileSync } from 'node:child_process'
import dns from 'node:dns'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { connect as connectHttp2 } from 'node:http2'
import { connect } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { connect as connectTls } from 'node:tls'
import websocket from '@fastify/websocket'
import tenantry from 'fastify-tenantry'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { bareApp, configOf, gate } from '../support/app.js'

/** Longer than a test may take, so a close that waits for the deadline fails the test. */
const NEVER = 600_000
const REQUEST = 'HTTP/1.1\r\nhost: acme.example.com\r\n'
const UPGRADE = `GET /socket ${REQUEST}connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\nsec-websocket-key: ${'A'.repeat(22)}==\r\n\r\n`

let certificate
function selfSigned() {
  if (certificate) return certificate
  const cwd = mkdtempSync(join(tmpdir(), 'tenantry-tls-'))
  const args = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key -out cert'
  execFileSync('openssl', args.split(' '), { cwd, stdio: 'ignore' })
  certificate = { key: readFileSync(join(cwd, 'key')), cert: readFileSync(join(cwd, 'cert')) }
  rmSync(cwd, { recursive: true })
  return certificate
}

/** Makes `localhost` stand for several loopback addresses, as it does on most machines. */
function severalAddresses() {
  const { lookup } = dns
  const addresses = ['127.0.0.1', '::1', '127.0.0.2'].map((address) => ({ address }))
  const spy = vi.spyOn(dns, 'lookup').mockImplementation((host, options, done) => {
    if (host === 'localhost' && options?.all) done(null, addresses)
    else lookup(host, options, done)
  })
  onTestFinished(() => spy.mockRestore())
}

async function serve({ second, secure, http2, drainTimeoutMs, plugin }) {
  const app = bareApp({ http2, ...(secure && { https: { ...selfSigned(), allowHTTP1: true } }) })
  if (plugin) await app.register(plugin)
  await app.register(tenantry, { config: configOf(), drainTimeoutMs })
  const [entered, finish] = [gate(), gate()]
  app.get('/', async () => 'ok')
  app.get('/slow', async (request) => {
    entered.open()
    await finish
    return request.diScope.cradle.tenant.id.repeat(100_000)
  })
  if (plugin) app.get('/socket', { websocket: true }, () => {})
  else app.server.on('upgrade', (_request, socket) => socket.write('HTTP/1.1 101 Switching Protocols\r\n\r\n'))

  if (second) severalAddresses()
  await app.listen({ host: second ? 'localhost' : '127.0.0.1', port: 0 })
  const main = app.server.address()
  const { address: host, port } = second ? app.addresses().find(({ address }) => address !== main.address) : main
  const trust = secure && { ca: selfSigned().cert, servername: 'localhost' }

  function watched(client) {
    onTestFinished(() => void client.destroy())
    client.on('error', () => {})
    return Object.assign(client, { gone: new Promise((resolve) => client.once('close', resolve)) })
  }
  const socket = () => watched(secure ? connectTls({ host, port, ...trust }) : connect({ host, port })).resume()
  function session() {
    const origin = `${secure ? 'https' : 'http'}://${host.includes(':') ? `[${host}]` : host}:${port}`
    const client = watched(connectHttp2(origin, { ...trust }))
    const get = (path) => text(client.request({ ':path': path, ':authority': 'acme.example.com' }))
    return Object.assign(client, { get })
  }
  return { app, entered, finish, socket, session }
}

describe.each([
  ['HTTP/2', {}],
  ['HTTP/2 over TLS', { secure: true }],
  ['HTTP/2 on the second address of localhost', { second: true }],
])('closing an app with %s', (_name, kind) => {
  it('does not wait for an idle session', async () => {
    const { app, session } = await serve({ ...kind, http2: true, drainTimeoutMs: NEVER })
    const client = session()
    expect(await client.get('/')).toBe('ok')
    await Promise.all([app.close(), client.gone])
  })

  it('tells the client to go away, and answers its request in flight whole', async () => {
    const { app, session, entered, finish } = await serve({ ...kind, http2: true, drainTimeoutMs: NEVER })
    const client = session()
    const body = client.get('/slow')
    await entered
    const closed = app.close()
    await once(client, 'goaway')
    finish.open()
    expect(await body).toHaveLength(400_000)
    await Promise.all([closed, client.gone])
  })

  it('ends a request that outlasts the deadline, and a client that never speaks', async () => {
    const { app, session, socket, entered } = await serve({ ...kind, http2: true, drainTimeoutMs: 50 })
    const [silent, client] = [socket(), session()]
    const body = client.get('/slow').catch(() => '')
    await entered
    await Promise.all([app.close(), client.gone, silent.gone])
    expect(await body).toBe('')
  })
})

it('answers an HTTP/1 request in flight on an HTTP/2 server that allows them', async () => {
  const { app, socket, entered, finish } = await serve({ http2: true, secure: true, drainTimeoutMs: NEVER })
  app.server.once('secureConnection', () => entered.then(() => app.close()))
  const client = socket()
  let received = ''
  client.on('data', (chunk) => {
    received += chunk
  })
  client.write(`GET /slow ${REQUEST}\r\n`)
  await vi.waitUntil(() => !app.server.listening, 20_000)
  finish.open()
  await client.gone
  expect(received.split('\r\n\r\n')[1]).toHaveLength(400_000)
})

it.each([
  ['an upgraded socket', {}, UPGRADE],
  ['an upgraded socket over TLS', { secure: true }, UPGRADE],
  ['an upgraded socket on the second address of localhost', { second: true }, UPGRADE],
  ['a WebSocket whose client ignores the closing handshake', { plugin: websocket }, UPGRADE],
  ['half an HTTP/1 request to an HTTP/2 server', { http2: true, secure: true }, `GET / ${REQUEST}\r\nGET / ${REQUEST}`],
  ['half a request to the second address of localhost', { second: true }, `GET / ${REQUEST}\r\nGET / ${REQUEST}`],
])('ends %s at the deadline', { timeout: 20_000 }, async (_name, kind, sent) => {
  const { app, socket } = await serve({ ...kind, drainTimeoutMs: 50 })
  const client = socket()
  client.write(sent)
  expect(String(await once(client, 'data'))).toMatch(/^HTTP\/1.1 (101|200)/)
  await Promise.all([app.close(), client.gone])
})
