import { cpSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest'
import { column, query } from '../operations/deployment.js'
import { startServer } from '../support/postgres.js'
import { pageAt, root } from './pages.js'
import { Reader } from './reader.js'

const SLOW = 300_000
const folder = mkdtempSync(join(tmpdir(), 'tenantry-guides-'))
const [packing, ...quickStart] = pageAt('README.md').blocks.filter(({ heading }) => heading === 'Quick start')
let server

// A server of their own, because the pages choose the names of the databases.
beforeAll(async () => {
  server = await startServer()
  await query(`${server.url}/postgres`, "create role reader login createdb password 'secret'")
  // A copy stands in for the reader's clone, and a link for its `npm ci`.
  const filter = (path) => !/(^|\/)(node_modules|dist|\.git|\.data|\.generated-\w+)$/.test(path)
  cpSync(root, join(folder, 'clone'), { recursive: true, filter })
  symlinkSync(join(root, 'node_modules'), join(folder, 'clone/node_modules'))
  await readerIn('clone').follow([packing])
}, SLOW)

afterAll(async () => {
  await server?.destroy()
  rmSync(folder, { recursive: true, force: true })
})

const readerIn = (name) =>
  new Reader({ project: join(folder, name), postgres: `postgres://reader:secret@127.0.0.1:${server.port}` })
const select = async (database, text) => column(await query(`${server.url}/${database}`, text))

it("the README's quick start ends in a row from the tenant's own database", { timeout: SLOW }, async () => {
  const reader = readerIn('quick-start')
  onTestFinished(() => reader.stop())
  expect(await reader.follow(quickStart)).toBe(2)
  expect(await select('app_acme', 'select text from notes')).toEqual(['Hello'])
  expect(await select('app_globex', 'select text from notes')).toEqual([])
})

describe('"Build a SaaS"', () => {
  let reader
  let shown

  beforeAll(async () => {
    reader = readerIn('saas')
    shown = await reader.follow(pageAt('docs/build-a-saas.md').blocks)
  }, SLOW)

  afterAll(() => reader.stop())

  /** `user` is the name of the page's variable that holds a token. */
  async function call(user, url, body = undefined) {
    const token = user ? `--oauth2-bearer "$${user}"` : ''
    const content = body ? `-H "$JSON" -d '${JSON.stringify(body)}'` : ''
    const [text, status] = (await reader.type(`curl ${url} ${token} ${content} -w '\\n%{http_code}'`)).split('\n')
    return { status: Number(status), text }
  }
  const signUp = (user, body) => call(user, 'localhost:3000/sign-up', { name: 'A company', ...body })
  const membersOf = (id) =>
    select('saas', `select email from users join memberships on "userId" = id where tenant = '${id}' order by 1`)

  it('prints what the page shows, and stores each thing where the page says', async () => {
    expect(shown).toBe(7)
    expect(await select('saas', 'select id from tenantry.tenants order by id')).toEqual(['acme', 'globex', 'initech'])
    expect(await select('saas_acme', 'select text from notes')).toEqual(['Welcome to Acme'])
    expect(await membersOf('acme')).toEqual(['ann@example.com'])
    expect(await membersOf('globex')).toEqual(['ann@example.com', 'bob@example.com'])
  })

  it.for([
    ['ACME', 'That address is taken.'],
    ['www', 'That address is not available.'],
    ['my company!', 'Use letters and digits, with hyphens between them.'],
    ['my_company', 'Use letters and digits, with hyphens between them.'],
    ['', 'Use letters and digits, with hyphens between them.'],
  ])('tells the form why the id "%s" is refused', async ([id, message]) => {
    expect(await signUp('BOB', { id })).toEqual({ status: 422, text: JSON.stringify({ field: 'id', message }) })
  })

  it('refuses a caller with no token, a wrong password or no membership', async () => {
    const email = 'bob@example.com'
    expect((await call(null, 'acme.localhost:3000/notes')).status).toBe(401)
    expect((await signUp(null, { id: 'anonymous' })).status).toBe(401)
    expect((await call(null, 'acme.localhost:3000/login', { email, password: 'not the password' })).status).toBe(401)
    expect((await call(null, 'localhost:3000/login', { email, password: 'battery staple' })).status).toBe(200)
    expect((await call(null, 'localhost:3000/accounts', { email, password: 'taking it over' })).status).toBe(409)
    expect((await call('BOB', 'acme.localhost:3000/members', { email })).status).toBe(403)
  })

  it('stores no tenant if the seed fails, and lets the next sign-up start clean', async () => {
    const admin = (text) => query(`${server.url}/saas`, text)
    await admin(`insert into memberships select 'hooli', id from users where email = 'bob@example.com'`)
    await admin("alter table memberships add constraint broken check (tenant <> 'hooli') not valid")
    expect((await signUp('ANN', { id: 'hooli', name: 'First try' })).status).toBe(500)
    expect((await call('BOB', 'hooli.localhost:3000/notes')).status).toBe(404)

    await admin('alter table memberships drop constraint broken')
    const body = { id: 'hooli', name: 'Hooli', status: 'suspended' }
    expect((await signUp('ANN', body)).status).toBe(201)
    expect(JSON.parse((await call('ANN', 'hooli.localhost:3000/notes')).text)).toMatchObject([
      { text: 'Welcome to Hooli' },
    ])
    expect((await call('BOB', 'hooli.localhost:3000/notes')).status).toBe(403)
  })

  it('passes doctor', async () => {
    expect(JSON.parse(await reader.type('npx tenantry doctor --json'))).toMatchObject({ ok: true, findings: [] })
  })

  it('refuses the id of a removed tenant whose data was kept', async () => {
    await reader.type('npx tenantry remove initech')
    await expect
      .poll(async () => (await call('BOB', 'initech.localhost:3000/notes')).status, { timeout: 10_000 })
      .toBe(404)
    expect((await signUp('ANN', { id: 'initech' })).text).toContain('That address is taken.')
  })
})
