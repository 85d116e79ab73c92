import { mkdtemp, rename, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, it, onTestFinished } from 'vitest'
import { as, configOf, makeApp } from '../support/app.js'
import { createDatabase } from '../support/postgres.js'

/** An app whose route names the database that it reached, twice over, and clients that keep asking until `stop`. */
async function underLoad(config) {
  const app = await makeApp({ config })
  app.get('/', async ({ diScope: { cradle } }) => {
    const ask = async () => (await cradle.db.execute('select current_database() as name'))[0].name
    return [await ask(), await ask()].join()
  })
  await app.ready()
  const answers = { acme: [], globex: [] }
  let running = true
  const client = async (id) => {
    for (let count = 0; running && count < 20_000; count++) {
      answers[id].push((await app.inject({ url: '/', headers: as(id) })).body)
    }
  }
  const clients = Promise.all(['acme', 'globex', 'acme', 'globex'].map(client))
  const stop = () => {
    running = false
    return clients
  }
  onTestFinished(stop)
  return { app, answers, stop }
}

const twice = ({ name }) => `${name},${name}`
const patiently = { timeout: 15_000 }

it('moves a tenant to another database under load, past a broken edit, and fails no request', async () => {
  const [before, after, other] = await Promise.all([createDatabase(), createDatabase(), createDatabase()])
  const folder = await mkdtemp(join(tmpdir(), 'tenantry-'))
  onTestFinished(() => rm(folder, { recursive: true }))
  const path = join(folder, 'tenants.json')
  const save = (text) => writeFile(`${path}.new`, text).then(() => rename(`${path}.new`, path))
  const at = ({ url }) =>
    JSON.stringify(
      configOf([
        { id: 'acme', connectionString: url },
        { id: 'globex', connectionString: other.url },
      ]),
    )
  await save(at(before))
  const { app, answers, stop } = await underLoad(path)
  const globexDb = () => app.tenancy.run('globex', (scope) => scope.cradle.db)
  const db = await globexDb()

  await expect.poll(() => answers.acme.length, patiently).toBeGreaterThan(0)
  await save('{ "tenants": [')
  await expect.poll(() => app.lines.some((line) => line.err?.code === 'CONFIG_INVALID'), patiently).toBe(true)
  await save(at(after))
  await expect.poll(() => answers.acme.at(-1), patiently).toBe(twice(after))
  await stop()

  expect([...new Set(answers.acme)]).toEqual([twice(before), twice(after)])
  expect([...new Set(answers.globex)]).toEqual([twice(other)])
  expect(await globexDb()).toBe(db)
})

it('shows no request a closed pool with room for one tenant and two busy', async () => {
  const [acme, globex] = await Promise.all([createDatabase(), createDatabase()])
  const tenants = [
    { id: 'acme', connectionString: acme.url },
    { id: 'globex', connectionString: globex.url },
  ]
  const { answers, stop } = await underLoad(configOf(tenants, { cache: { maxTenants: 1 } }))
  await expect.poll(() => Math.min(answers.acme.length, answers.globex.length), patiently).toBeGreaterThan(50)
  await stop()
  expect([[...new Set(answers.acme)], [...new Set(answers.globex)]]).toEqual([[twice(acme)], [twice(globex)]])
})
