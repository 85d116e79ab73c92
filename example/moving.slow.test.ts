import { cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, it } from 'vitest'
import { useTenantry } from '../test/cli/tenantry.js'
import { npmStart, privateFolder } from '../test/package/example-process.js'

const tenantry = useTenantry()
const here = (path: string) => fileURLToPath(new URL(path, import.meta.url))

it("clones and moves hooli with the README's commands, while the example serves", async () => {
  const folder = privateFolder()
  mkdirSync(join(folder, 'example'))
  symlinkSync(here('drizzle'), join(folder, 'example/drizzle'))
  cpSync(here('../tenants.example.json'), join(folder, 'tenants.json'))
  const variables = { TENANTS_FILE: join(folder, 'tenants.json'), DATA_DIR: join(folder, 'example/.data') }
  const { call } = await npmStart(variables).ready()
  await call('hooli.localhost', '/notes', { text: 'Before', tags: ['old'] })
  await call('umbrella.localhost', '/notes', { text: 'Not yours' })
  const { body: before } = await call('hooli.localhost', '/notes')

  const commands = readFileSync(here('README.md'), 'utf8').match(/^npx tenantry .*/gm) ?? []
  const npx = `npx() { shift; '${process.execPath}' '${tenantry.main}' "$@"; }`
  const ran = await tenantry.start(folder, 'sh', ['-ec', [npx, ...commands].join('\n')])
  expect(ran).toMatchObject({ code: 0, stdout: expect.stringMatching(/tenantry drop hooli --from \S+\/notes_by_row/) })

  expect(JSON.stringify((await call('hooli.localhost', '/whoami')).body)).toContain('notes_hooli')
  expect((await call('hooli.localhost', '/notes')).body).toEqual(before)
  expect((await call('hooli.localhost', '/notes', { text: 'After' })).status).toBe(201)
  expect((await call('hooli-sandbox.localhost', '/notes')).body).toEqual(before)
}, 180_000)
