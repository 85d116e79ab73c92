import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import {
  createDeployment,
  createRole,
  hasDatabase,
  hold,
  NOTES_FILES,
  PASSWORD,
  relay,
} from '../operations/deployment.js'
import { command, json } from './command.js'
import { useTenantry } from './tenantry.js'

const { main, start, run } = useTenantry()
const ESCAPE = '\x1b'

describe('tenantry', () => {
  it("takes a tenant from create to remove, and keeps the file's comments and variables", async () => {
    const d = await createDeployment()
    writeFileSync(d.config, '{\n  // Ours.\n  "migrations": "./drizzle",\n  "tenants": []\n}\n')
    const env = { SERVER: d.owner.server }
    const url = `\${SERVER}/${d.name('acme')}`
    const flags = ['--connection-string', url, '--name', 'Acme', '--host', 'a.test', '--settings', '{"plan":"pro"}']

    expect(await run(d, ['create', 'acme', ...flags], env)).toEqual({
      code: 0,
      stdout: 'Created acme (database isolation).\n',
      stderr: '',
    })
    for (const kept of ['// Ours.', url, '"pro"']) expect(readFileSync(d.config, 'utf8')).toContain(kept)
    expect(await json(d, ['suspend', 'acme'], env)).toMatchObject({ code: 0, tenant: { status: 'suspended' } })
    expect((await command(d, ['list'], env)).stdout).toMatch(
      /\nacme +suspended +database +127.0.0.1:\d+\/\w+ +a.test +Acme\n/,
    )
    expect(await json(d, ['resume', 'acme'], env)).toMatchObject({ code: 0, tenant: { status: 'active' } })

    for (const unconfirmed of [['--drop'], ['--drop', '--confirm', 'globex']]) {
      expect((await command(d, ['remove', 'acme', ...unconfirmed], env)).code).toBe(2)
    }
    expect(await hasDatabase(d.name('acme'))).toBe(true)
    expect(await json(d, ['remove', 'acme', '--drop', '--confirm', 'acme'], env)).toMatchObject({
      code: 0,
      dropped: true,
    })
    expect(await hasDatabase(d.name('acme'))).toBe(false)
  }, 60_000)

  it.each([
    [['resume', 'nobody'], 4, 'TENANT_NOT_FOUND'],
    [['list', '--config', 'missing.json'], 3, 'CONFIG_INVALID'],
    [['create', 'a', `--conection-string=postgres://u:${PASSWORD}@127.0.0.1/d`], 2, 'USAGE'],
    [[], 2, 'USAGE'],
  ])('answers %j with exit code %i and one JSON document', async (args, code, name) => {
    const d = await createDeployment()
    d.write([])
    const result = await json(d, args)
    expect(result).toMatchObject({ code, ok: false, error: { code: name } })
    expect(result.error.message).not.toContain(PASSWORD)
  })

  it('shows examples and exit codes in its help, and does not load Fastify', async () => {
    const { code, stdout, stderr } = await run({ folder: '.' }, ['--help'], { NODE_DEBUG: 'esm' })
    expect(code).toBe(0)
    expect(stdout).toMatch(/Examples:\n {2}tenantry create.*Exit codes:/s)
    expect(stderr).toContain('node_modules/commander/')
    expect(stderr).not.toContain('node_modules/fastify/')
  })

  it('prints control characters in a name as text', async () => {
    const d = await createDeployment()
    const name = `a${ESCAPE}[2J\x9b\u202e\nb`
    d.write([d.tenant('a', 'database', { name })])
    expect((await command(d, ['list'])).stdout).toContain('a\\u001b[2J\\u009b\\u202e\\u000ab')
    const { stdout } = await command(d, ['list', '--json'])
    expect(stdout).toMatch(/^[\n -~]*$/)
    expect(JSON.parse(stdout).tenants[0].name).toBe(name)
  })

  it('reads --env-file, under the environment', async () => {
    const d = await createDeployment()
    d.write([{ id: 'a', connectionString: '${SERVER}/${NAME}' }])
    writeFileSync(join(d.folder, 'vars'), `\uFEFFSERVER=${d.owner.server}\r\nNAME=file\r\n`)
    expect((await json(d, ['list', '--env-file', 'vars'], { NAME: 'shell' })).tenants[0].database).toMatch(/\/shell$/)
    // Without the "--", some versions of Node answer for a missing file themselves.
    const missing = await start(d.folder, process.execPath, ['--', main, 'list', '--env-file', 'missing'])
    expect(missing).toMatchObject({ code: 2, stderr: expect.stringContaining('"missing" (ENOENT)') })
  })
})

describe('tenantry migrate', () => {
  it('sums up failures, and exits with 1', async () => {
    const d = await createDeployment()
    d.write([d.tenant('a'), d.tenant('b')])
    const dry = await json(d, ['migrate', '--dry-run', '--create-databases', '--tenant', 'a'])
    expect(dry).toMatchObject({ code: 0, targets: [{ status: 'pending', pending: NOTES_FILES }] })
    d.write([d.tenant('a'), d.tenant('b', 'database', { connectionString: d.url('b').replace(PASSWORD, 'wr0ng') })])
    expect(await run(d, ['migrate', '--create-databases'])).toEqual({
      code: 1,
      stderr: '',
      stdout: `migrated a: 0000_first, 0001_second
failed   b: password authentication failed for user "${d.owner.name}"
2 targets: 1 migrated, 0 up to date, 1 failed.\n`,
    })
  })

  const hasScript = spawnSync('script', ['--version']).stdout?.includes('util-linux')
  it.skipIf(!hasScript)('draws a bar on a terminal, in colour unless NO_COLOR is set', async () => {
    const d = await createDeployment()
    const onTerminal = async (id, env, more?) => {
      d.write([d.tenant(id, 'schema', more)])
      const command = `"${process.execPath}" "${main}" migrate --create-databases`
      return (await start(d.folder, 'script', ['-qec', command, '/dev/null'], { TERM: 'xterm', ...env })).stdout
    }
    const coloured = await onTerminal('a', {})
    expect(coloured).toMatch(/\[#+\] 1\/1 {2}a/)
    expect(coloured).toContain(`${ESCAPE}[32mmigrated`)
    expect(await onTerminal('b', { NO_COLOR: '1' })).toContain(`${ESCAPE}[Kmigrated b`)
    const refused = { connectionString: d.url('schemas').replace(PASSWORD, 'wr0ng') }
    expect(await onTerminal('c', {}, refused)).toContain('1/1, 1 failed')
  })

  it('finishes when its output has no reader', async () => {
    const d = await createDeployment()
    d.write([d.tenant('a')])
    const child = spawn(process.execPath, [main, 'migrate', '--create-databases'], { cwd: d.folder })
    child.stdout.destroy()
    expect(await once(child, 'exit')).toEqual([0, null])
    expect(await json(d, ['migrate', '--dry-run'])).toMatchObject({ targets: [{ status: 'current' }] })
  })

  it.each([
    ['migrate', (d) => [d.tenant('a', 'schema')], () => ['migrate']],
    ['create', () => [], (d) => ['create', 'a', '--isolation', 'schema', '--connection-string', d.url('schemas')]],
  ])(
    'a %s that is killed is finished by the next',
    async (_, tenantsOf, argsOf) => {
      const d = await createDeployment()
      await (await d.open([d.tenant('first', 'schema')])).migrate({ createDatabases: true })
      d.write(tenantsOf(d))
      d.addMigration('0002_slow', "insert into notes (text) values ('once'); select pg_advisory_xact_lock(7)")
      const lock = await hold(d.name('schemas'), 'select pg_advisory_lock(7)')
      const killed = run(d, argsOf(d))
      await lock.waiting()
      killed.kill()
      expect((await killed).code).toBe('SIGKILL')
      await lock.release()

      expect(await json(d, argsOf(d))).toMatchObject({ code: 0 })
      expect(await d.sql('schemas', 'select text from tenant_a.notes')).toEqual([{ text: 'once' }])
    },
    60_000,
  )

  it("does not pass over a catalog's tenant whose variable is unset", async () => {
    const d = await createDeployment()
    await (await d.open([d.tenant('catalog')])).migrate({ createDatabases: true })
    d.write(undefined, { catalog: { connectionString: d.url('catalog') } })
    const create = ['create', 'a', '--connection-string', `\${SERVER}/${d.name('a')}`]
    expect(await json(d, create, { SERVER: d.owner.server })).toMatchObject({ code: 0 })

    const problem = expect.stringContaining('SERVER')
    expect(await (await d.open()).migrate()).toMatchObject({ ok: false, invalid: [{ tenant: 'a', error: problem }] })
    expect(await json(d, ['migrate'])).toMatchObject({ code: 1, invalid: [{ tenant: 'a', error: problem }] })
    expect(await json(d, ['doctor'])).toMatchObject({
      code: 1,
      findings: [{ check: 'config', tenants: ['a'], problem }],
    })
  })
})

describe('tenantry doctor', () => {
  it('finds nothing wrong with a sound deployment', async () => {
    const d = await createDeployment()
    const app = await createRole()
    const split = { connectionString: d.url('rows', app), adminConnectionString: d.url('rows') }
    await (await d.open([d.tenant('a'), d.tenant('b', 'schema'), d.tenant('c', 'row', split)])).migrate({
      createDatabases: true,
    })
    expect(await command(d, ['doctor', '--strict'])).toEqual({
      code: 0,
      stdout: 'Checked 3 tenants: all is well.\n',
      stderr: '',
    })
  })

  it('reports a broken tenants file as a finding', async () => {
    const d = await createDeployment()
    d.write([{ id: 'a', conectionString: d.url('a') }])
    expect(await json(d, ['doctor'])).toMatchObject({
      code: 1,
      findings: [{ check: 'config', problem: expect.stringContaining('conectionString') }],
    })
  })

  it('gives each kind of refused connection its own fix', async () => {
    const d = await createDeployment()
    const [barred, limited] = [await createRole(), await createRole()]
    await (await d.open(['a', 'b', 'c'].map((id) => d.tenant(id)))).migrate({ createDatabases: true })
    await d.sql('b', `revoke connect on database ${d.name('b')} from public`)
    await d.sql('c', `alter role ${limited.name} connection limit 0`)
    d.write([
      d.tenant('a', 'database', { connectionString: d.url('a').replace(PASSWORD, 'wr0ng') }),
      d.tenant('b', 'database', { connectionString: d.url('b', barred) }),
      d.tenant('c', 'database', { connectionString: d.url('c', limited) }),
    ])
    const { findings } = await json(d, ['doctor'])
    expect(findings.filter(({ check }) => check === 'connection')).toMatchObject([
      { tenants: ['a'], fix: expect.stringContaining('password') },
      { tenants: ['b'], fix: expect.stringContaining('CONNECT') },
      { tenants: ['c'], fix: expect.stringContaining('pool.maxConnections') },
    ])
  })

  it('names each fault with its fix, and changes nothing', async () => {
    const d = await createDeployment()
    const sound = [d.tenant('a'), d.tenant('r', 'row'), d.tenant('s', 'schema')]
    await (await d.open(sound)).migrate({ createDatabases: true })
    await d.sql('rows', `set role ${d.owner.name}; create table open (n int)`)
    d.addMigration('0001_second', 'select 1')
    const twin = d.tenant('twin', 'database', { connectionString: (await relay())(d.url('a')) })
    d.write([...sound, twin, d.tenant('gone'), d.tenant('new', 'schema')])

    const { code, findings } = await json(d, ['doctor', '--processes', '500'])
    const finding = (severity, check, tenants, problem, fix) => ({
      severity,
      check,
      tenants,
      problem: expect.stringMatching(problem),
      fix: expect.stringMatching(fix),
    })
    const truncate = finding('warning', 'truncate', ['r'], /TRUNCATE public.authors, public.notes/, /^REVOKE TRUNCATE/)
    expect(code).toBe(1)
    expect(findings).toEqual([
      finding('error', 'isolation', ['r'], /open/, /./),
      finding('error', 'isolation', ['new'], /does not exist/, /tenantry migrate/),
      finding('error', 'connection', ['gone'], /does not exist/, /--create-databases/),
      finding('error', 'shared-database', ['a', 'twin'], /are one database/, /of its own/),
      finding('error', 'migrations', ['new'], /Pending: 0000_first, 0001_second/, /tenantry migrate/),
      truncate,
      finding('warning', 'capacity', [], /500 processes may open 50000/, /pool.maxConnections/),
      finding('warning', 'migrations', ['a', 'r', 's', 'twin'], /Edited.*0001_second/, /Restore/),
    ])
    expect(JSON.stringify(findings)).not.toContain(PASSWORD)
    expect(await d.sql('schemas', "select from pg_namespace where nspname = 'tenant_new'")).toEqual([])

    await d.sql('rows', findings.find(({ check }) => check === 'truncate').fix)
    expect((await json(d, ['doctor'])).findings).not.toContainEqual(truncate)
  }, 60_000)
})
