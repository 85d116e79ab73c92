import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import postgres from 'postgres'
import { describe, expect, it, onTestFinished } from 'vitest'
import { startServer } from '../support/postgres.js'
import { npmStart, privateFolder, stillRunning } from './example-process.js'

const TENANTS = ['acme', 'globex', 'initech', 'hooli', 'umbrella']
const texts = async (app, id) => (await app.call(`${id}.localhost`, '/notes')).body.map((note) => note.text)
const expectGone = (family) => expect.poll(() => stillRunning(family), { timeout: 20_000 }).toEqual([])

async function expectEachKeepsItsOwn(app) {
  for (const id of TENANTS) expect((await app.call(`${id}.localhost`, '/notes', { text: id })).status).toBe(201)
  for (const id of TENANTS) expect(await texts(app, id)).toEqual([id])
}

describe('npm start', { timeout: 180_000 }, () => {
  it('keeps a note, for acme alone, and leaves no process behind, however it is stopped', async () => {
    const DATA_DIR = privateFolder()
    const kill = (family, pattern) => process.kill(family.find(({ command }) => pattern.test(command)).pid, 'SIGKILL')
    const ways = {
      'Ctrl-C': (run) => run.pressCtrlC(),
      'SIGTERM to npm': (run) => run.npm.kill('SIGTERM'),
      'kill -9 of npm': (run) => run.npm.kill('SIGKILL'),
      'kill -9 of the app': (_run, family) => kill(family, /example\/main\.ts/),
    }
    const written = []
    for (const [way, stop] of Object.entries(ways)) {
      const run = npmStart({ DATA_DIR })
      const app = await run.ready()
      expect(app.output).toContain(`curl http://acme.localhost:${app.port}/notes`)
      expect(app.family.some(({ command }) => command.includes('bin/postgres -D'))).toBe(true)
      expect(await texts(app, 'acme')).toEqual(written)
      expect((await app.call('acme.localhost', '/notes', { text: way })).status).toBe(201)
      expect(await texts(app, 'globex')).toEqual([])
      written.push(way)

      stop(run, app.family)
      const { code } = await run.ended
      if (way === 'SIGTERM to npm') expect(code).toBe(0)
      await expectGone(app.family)
    }

    // With its keeper killed too, nothing stops Postgres but the next start.
    const killed = npmStart({ DATA_DIR })
    const { family } = await killed.ready()
    kill(family, /keeper\.js/)
    kill(family, /example\/main\.ts/)
    await killed.ended
    expect(stillRunning(family)).not.toEqual([])
    expect(await texts(await npmStart({ DATA_DIR }).ready(), 'acme')).toEqual(written)
    await expectGone(family)
  })

  it('serves five tenants under three isolations, and refuses a second copy without harm to the first', async () => {
    const DATA_DIR = privateFolder()
    const app = await npmStart({ DATA_DIR }).ready()

    const second = await npmStart({ DATA_DIR }).ended
    expect(second.code).toBe(1)
    expect(second.output).toMatch(/Another process is using .* set DATA_DIR/)

    await expectEachKeepsItsOwn(app)
    expect(await app.call('127.0.0.1', '/health')).toEqual({ status: 200, body: { status: 'ok' } })
    const whoami = async (id) => Object.values((await app.call(`${id}.localhost`, '/whoami')).body).join(' ')
    expect(await Promise.all(TENANTS.map(whoami))).toEqual([
      'acme database notes_acme public digest',
      'globex database notes_globex public log',
      'initech schema notes_by_schema tenant_initech log',
      'hooli row notes_by_row public log',
      'umbrella row notes_by_row public log',
    ])
  })

  it('names a busy port, and stops its Postgres', async () => {
    const squatter = createServer().listen(0, '127.0.0.1')
    onTestFinished(() => void squatter.close())
    await once(squatter, 'listening')
    const { port } = squatter.address()
    const DATA_DIR = privateFolder()

    const { code, output } = await npmStart({ DATA_DIR, PORT: port }).ended
    expect(code).toBe(1)
    expect(output).toContain(`Port ${port} is in use`)
    expect(readdirSync(join(DATA_DIR, 'postgres'))).not.toContain('postmaster.pid')
  })

  it.each(['a superuser', 'a user who may only create databases'])('uses a DATABASE_SERVER of %s', async (who) => {
    const server = await startServer()
    onTestFinished(server.destroy)
    const sql = postgres(`${server.url}/postgres`)
    await sql`create role owner login createdb password 'p@ss/word'`.finally(() => sql.end())
    const url = who === 'a superuser' ? `${server.url}/` : `postgres://owner:p%40ss%2Fword@127.0.0.1:${server.port}`
    const DATA_DIR = privateFolder()

    await expectEachKeepsItsOwn(await npmStart({ DATA_DIR, DATABASE_SERVER: url }).ready())
    expect(readdirSync(DATA_DIR)).toEqual([])
  })

  it.each([
    [{ PORT: 'eighty' }, 'PORT must be a number'],
    [{ DATABASE_SERVER: 'postgres://me:hunter2@127.0.0.1:1/notes' }, 'with no database'],
  ])('refuses %o with a message that shows no password', async (variables, message) => {
    const { code, output } = await npmStart({ DATA_DIR: privateFolder(), ...variables }).ended
    expect(code).toBe(1)
    expect(output).toContain(message)
    expect(output).not.toContain('hunter2')
  })
})
