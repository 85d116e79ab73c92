import { execFile } from 'node:child_process'
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { promisify } from 'node:util'
import { expect, it, onTestFinished } from 'vitest'
import { paste } from '../cli/command.js'
import { useTenantry } from '../cli/tenantry.js'
import { column, createDeployment, query } from '../operations/deployment.js'
import { startChild } from '../support/child.js'
import { startServer } from '../support/postgres.js'
import { until } from '../support/until.js'
import { pageAt } from './pages.js'

const { main } = useTenantry()

it('runs every command of the runbook, beside a serving process', { timeout: 300_000 }, async () => {
  const blocks = [...pageAt('docs/runbook.md').blocks]
  const d = await createDeployment(null)
  d.addMigration('0000_notes', 'create table notes (text text)')
  // Servers of its own, because the page chooses the names of the roles and the databases.
  const servers = [await startServer(), await startServer()]
  onTestFinished(() => Promise.all(servers.map((server) => server.destroy())))
  const [DB1, DB2] = servers.map(({ port }) => `127.0.0.1:${port}`)
  const named = async (server, table, name) =>
    column(
      await query(
        `${server.url}/postgres`,
        `select ${name} from ${table} where ${name} ~ '^(shop|blue|green)_' order by 1`,
      ),
    )
  const leftOn = async (server) => [
    ...(await named(server, 'pg_database', 'datname')),
    ...(await named(server, 'pg_roles', 'rolname')),
  ]

  const bin = join(d.folder, 'bin')
  mkdirSync(bin)
  writeFileSync(join(bin, 'npx'), `#!/bin/sh\nshift\nexec "${process.execPath}" "${main}" "$@"\n`, { mode: 0o755 })
  let env = { PATH: bin + delimiter + process.env.PATH, DB1, ADMIN_PASSWORD: 'admin-pw' }
  let app
  let port

  async function type(line) {
    if (line.startsWith('npx tenantry')) {
      const { code, stdout, stderr } = await paste(d, line.slice('npx '.length), env)
      expect(code, `${line}\n${stdout}${stderr}`).toBe(0)
      return stdout
    }
    const script = `${line.replace('localhost:3000', `127.0.0.1:${port}`)} && printf '\\0' && env -0`
    const { stdout } = await promisify(execFile)('sh', ['-c', script], { cwd: d.folder, env })
    const [output, ...variables] = stdout.split('\0').slice(0, -1)
    env = Object.fromEntries(variables.map((variable) => variable.split(/=(.*)/s, 2)))
    return output
  }
  /** Types the page's next block, and gives what each line printed. */
  async function follow(block = blocks.shift()) {
    const outputs = []
    for (const line of block.code.trim().split('\n')) outputs.push(await type(line))
    await reload()
    return outputs
  }
  async function reload() {
    port = await app?.ask('reload')
  }
  async function restart() {
    await app?.stop()
    app = startChild(new URL('runbook-app.ts', import.meta.url), { cwd: d.folder, env })
    await reload()
  }
  onTestFinished(() => app?.stop())
  async function request(id, sql = 'select text from notes') {
    const url = `http://127.0.0.1:${port}/notes?${new URLSearchParams({ sql })}`
    const response = await fetch(url, { headers: { 'x-tenant-id': id } })
    return response.ok ? column(await response.json()) : response.status
  }

  // The roles to start from
  const roles = blocks.shift().code
  for (const { url } of servers) await query(`${url}/postgres`, `${roles} alter role fleet_admin password 'admin-pw'`)
  writeFileSync(d.config, blocks.shift().code)
  expect((await follow()).at(-1)).toContain('2 tenants: all is well')
  await restart()
  for (const id of ['acme', 'globex']) await request(id, `insert into notes values ('${id}')`)

  // Deploy with canaries
  d.addMigration('0001_stars', 'alter table notes add stars int')
  const [, , behind] = await follow()
  expect([behind.includes('acme'), behind.includes('globex')]).toEqual([false, true])
  await follow()
  expect(await request('globex', 'select stars from notes')).toEqual([null])

  // Back up and restore. The date is fixed, so that midnight can't come in between.
  writeFileSync(join(bin, 'date'), '#!/bin/sh\necho 2030-01-31\n', { mode: 0o755 })
  await follow()
  await request('acme', "update notes set text = 'spoilt'")
  await follow()
  expect(await request('acme')).toEqual(['acme'])

  // Find and contain a noisy tenant
  const noisy = request('acme', 'select pg_sleep(600)')
  const sleeping = "select pid from pg_stat_activity where wait_event = 'PgSleep'"
  await until(async () => expect(await query(`${servers[0].url}/postgres`, sleeping)).toHaveLength(1))
  const [, activity] = await follow()
  const [line, pid] = /^ *(\d+) .*pg_sleep.*/m.exec(activity)
  expect(line).toContain('acme')
  await follow()
  await query(env.ADMIN_URL, `select pg_cancel_backend(${pid})`)
  expect(await noisy).toBeGreaterThanOrEqual(500)
  expect(await request('acme', 'show statement_timeout')).toEqual(['2s'])
  await follow()

  // Place sign-ups and drain a server. The serving process does not have DB2 yet.
  env.DB2 = DB2
  await follow()
  await expect(follow(blocks[0])).rejects.toThrow('curl')
  await restart()
  await follow()
  await follow()
  await follow()
  expect(await request('acme')).toEqual(['acme'])
  expect(await Promise.all(servers.map(leftOn))).toEqual([
    ['shop_globex', 'blue_globex'],
    ['shop_acme', 'blue_acme'],
  ])

  // Rotate a password. The old process must still be able to log in.
  const before = env
  await follow()
  const after = env
  env = before
  await restart()
  expect(await request('globex')).toEqual(['globex'])
  env = after
  await restart()
  await follow()
  expect(await request('acme', 'select current_user from notes')).toEqual(['green_acme'])

  // Erase a customer
  await follow()
  expect(await request('acme')).toBe(404)
  expect(await Promise.all(servers.map(leftOn))).toEqual([['shop_globex', 'green_globex'], []])
  expect(readdirSync(join(d.folder, 'backups/2030-01-31'))).toEqual(['globex'])
  expect(existsSync(join(d.folder, 'backups/acme-before-restore'))).toBe(false)
  expect(blocks).toEqual([])
})
