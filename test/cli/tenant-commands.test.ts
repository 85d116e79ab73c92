import { spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { describe, expect, it, onTestFinished } from 'vitest'
import { createDeployment, createRole, NOTES_FILES, PASSWORD } from '../operations/deployment.js'
import { bundled } from '../support/bundle.js'
import { lacksPgBouncer, startPgBouncer } from '../support/pgbouncer.js'
import { sharedServer } from '../support/postgres.js'
import { command, json } from './command.js'
import { useTenantry } from './tenantry.js'

const { run, json: jsonOfProcess } = useTenantry()
const SLOW = { timeout: 180_000 }
const node = (code) => ['--', process.execPath, '-e', code]

const lacksPsql = spawnSync('psql', ['--version']).error !== undefined
if (lacksPsql) process.stderr.write('psql is not installed, so this is not tested: tenantry exec with psql\n')

describe('show and update', SLOW, () => {
  it('change a record and show it, with no password, and with settings only when asked', async () => {
    const d = await createDeployment()
    d.write([d.tenant('acme', 'schema', { hosts: ['old.test'], settings: { key: 'hush', trial: true } })])
    const databases = JSON.stringify({ reports: d.url('reports') })
    const flags = ['--name', 'Acme\x1b[2J', '--settings', '{"trial":null}', '--databases', databases]
    expect(await command(d, ['update', 'ACME', ...flags, '--limits', '{"connections":3}', '--unset', 'hosts'])).toEqual(
      {
        code: 0,
        stdout: 'Updated acme: name, settings, limits, databases, hosts.\n',
        stderr: '',
      },
    )

    const [plain, full] = await Promise.all([command(d, ['show', 'acme']), json(d, ['show', 'acme', '--settings'])])
    expect(plain.stdout).toMatch(/^schemaName +tenant_acme$/m)
    expect(plain.stdout).toMatch(/^settings.key +\*\*\*$/m)
    for (const hidden of [PASSWORD, 'hush', '\x1b']) expect(plain.stdout).not.toContain(hidden)
    expect(full.tenant).toMatchObject({ hosts: [], limits: { connections: 3 } })
    expect(full.tenant.settings).toEqual({ key: 'hush' })
    expect(JSON.stringify(full)).not.toContain(PASSWORD)
  })

  it('refuse bad input, and change nothing', async () => {
    const d = await createDeployment()
    d.write([d.tenant('acme')])
    const before = readFileSync(d.config, 'utf8')
    const cases = [
      [['show', 'nobody'], 4, /no tenant "nobody"/],
      [['update', 'acme'], 2, /nothing to change/],
      [['update', 'acme', '--unset', 'id'], 2, /--unset takes one of name/],
      [['update', 'acme', '--databases', d.url('acme')], 2, /takes a JSON object/],
      [['update', 'acme', '--host', '*.test'], 3, /not a host name/],
    ]
    for (const [args, code, message] of cases) {
      const result = await command(d, args)
      expect(result).toMatchObject({ code, stderr: expect.stringMatching(message) })
      expect(result.stderr).not.toContain(PASSWORD)
    }
    expect(readFileSync(d.config, 'utf8')).toBe(before)
  })
})

describe('exec', SLOW, () => {
  /** Two tenants under one isolation, whose names and values need quoting. Each has one row. */
  async function deploy(isolation) {
    const d = await createDeployment(null)
    d.addMigration(
      '0000_marks',
      `create table marks (tenant_id text not null default current_setting('tenantry.tenant_id'), text text);
      alter table marks enable row level security;
      create policy tenant on marks using (tenant_id = current_setting('tenantry.tenant_id', true))`,
    )
    const tenancy = await d.open([])
    const tenants = ['acme', 'globex'].map((id) => {
      const tenant = d.tenant(id, isolation, { tenantValue: `${id}'s \\ +value&` })
      const connectionString = `${tenant.connectionString}?ssl=false&statement_timeout=7000&schema=public`
      return { ...tenant, connectionString, ...(isolation === 'schema' && { schemaName: `The ${id}, "one"` }) }
    })
    for (const tenant of tenants) {
      const seed = ({ cradle }) => cradle.db.execute(`insert into marks (text) values ('${tenant.id}')`)
      await tenancy.tenants.create(tenant, { seed })
    }
    return { ...d, tenants }
  }

  it.skipIf(lacksPsql).each(['database', 'schema', 'row'])('gives psql the data of a %s tenant', async (isolation) => {
    const d = await deploy(isolation)
    const query = `select text, tenant_id = current_setting('tenantry.tenant_id'), current_setting('statement_timeout') from marks`
    const inherited = { PGSERVICE: 'none', PGOPTIONS: '-c search_path=public', PGDATABASE: 'postgres' }
    expect(
      await Promise.all([
        run(d, ['exec', 'acme', '--', 'psql', '-XAt', '-c', query], inherited),
        run(d, ['exec', 'globex', '--', 'sh', '-c', 'PGOPTIONS= psql -XAt "$DATABASE_URL" -c "$0"', query]),
      ]),
    ).toEqual([
      { code: 0, stdout: 'acme|t|7s\n', stderr: '' },
      { code: 0, stdout: 'globex|t|7s\n', stderr: '' },
    ])
  })

  it('gives postgres.js the same, and passes on the exit code and a signal', async () => {
    const d = await deploy('schema')
    const driver = JSON.stringify(createRequire(import.meta.url).resolve('postgres'))
    const read = `import(${driver}).then(({ default: postgres }) => postgres(process.env.DATABASE_URL)
      .unsafe('select text from marks')).then(([row]) => { console.log(row.text); process.exit(7) })`
    expect(await run(d, ['exec', 'globex', ...node(read)])).toEqual({ code: 7, stdout: 'globex\n', stderr: '' })

    const waiting = run(d, ['exec', 'acme', ...node("console.log('up'); setTimeout(() => {}, 100_000)")])
    await once(waiting.child.stdout, 'data')
    waiting.child.kill('SIGTERM')
    expect((await waiting).code).toBe(143)
  })

  it('runs nothing for bad arguments, or for a role that would see every tenant', async () => {
    const d = await deploy('row')
    expect(await command(d, ['exec', 'acme', '--', 'no-such-program', '--json'])).toMatchObject({
      code: 127,
      stdout: '',
    })
    expect(await command(d, ['exec', 'acme', 'true'])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('"--"'),
    })
    d.write([{ ...d.tenants[0], connectionString: `${sharedServer().url}/${d.name('rows')}` }])
    const refused = await run(d, ['exec', 'acme', ...node('console.log(1)')])
    expect(refused).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining('would not be isolated') })
  })

  it.skipIf(lacksPgBouncer('exec behind a pooler'))('needs no setting behind a pooler, or refuses', async () => {
    const d = await createDeployment()
    const tenancy = await d.open([d.tenant('acme'), d.tenant('globex', 'schema')])
    await tenancy.migrate({ createDatabases: true })
    const pooler = await startPgBouncer(sharedServer().url)
    onTestFinished(() => pooler.stop())
    const pooled = (tenant) => ({ ...tenant, connectionString: pooler.through(tenant.connectionString) })
    d.write([d.tenant('acme'), d.tenant('globex', 'schema')].map(pooled))
    const print = node('console.log(process.env.PGOPTIONS)')
    expect(await Promise.all(['acme', 'globex'].map((id) => run(d, ['exec', id, ...print])))).toEqual([
      { code: 0, stdout: 'undefined\n', stderr: expect.stringContaining('runs without tenantry.tenant_id') },
      { code: 1, stdout: '', stderr: expect.stringContaining('behind a pooler') },
    ])
  })
})

describe('--app', SLOW, () => {
  const preload = `--import ${pathToFileURL(bundled(new URL('./preloaded.ts', import.meta.url)))}`

  it("uses the tenancy's store and driver options, closes it, and ends although the module holds a timer", async () => {
    const d = await createDeployment()
    const tenants = [{ id: 'acme', connectionString: d.url('acme').replace(`:${PASSWORD}`, '') }]
    const source = `import { writeFileSync } from 'node:fs'
      const tenants = ${JSON.stringify(tenants)}
      export const tenancy = createTenancy({
        config: { migrations: 'drizzle' },
        store: { list: () => tenants, byId: () => tenants[0], byHost() {}, watch: () => () => writeFileSync('closed', '') },
        postgres: () => ({ password: async () => process.env.TOKEN }),
      })
      await tenancy.start()
      setInterval(() => {}, 1000)`
    writeFileSync(join(d.folder, 'app.mjs'), source)
    const env = { TOKEN: PASSWORD, NODE_OPTIONS: preload }
    expect(await jsonOfProcess(d, ['migrate', '--create-databases', '--app', 'app.mjs'], env)).toMatchObject({
      code: 0,
      targets: [{ tenants: ['acme'], applied: NOTES_FILES }],
    })
    expect(existsSync(join(d.folder, 'closed'))).toBe(true)
    const hasToken = node('process.exit(process.env.PGPASSWORD === process.env.TOKEN ? 0 : 9)')
    expect((await run(d, ['exec', 'acme', '--app', 'app.mjs', ...hasToken], env)).code).toBe(0)
  })

  it('loads CommonJS and, with a loader, TypeScript, and names what is wrong with a module', async () => {
    const d = await createDeployment()
    const options = JSON.stringify({ config: { tenants: [d.tenant('acme')] } })
    const files = {
      'app.cjs': `Object.assign(module.exports, { ours: createTenancy(${options}) })`,
      'app.mts': `const made: object = createTenancy(${options})\nexport default made`,
      'none.mjs': 'export const tenancy = {}',
      'throws.mjs': `throw new Error('Bad URL ${d.url('acme')}')`,
    }
    for (const [name, text] of Object.entries(files)) writeFileSync(join(d.folder, name), text)
    const loader = `--import ${pathToFileURL(createRequire(import.meta.url).resolve('tsx'))}`
    for (const [app, NODE_OPTIONS] of Object.entries({ 'app.cjs': preload, 'app.mts': `${preload} ${loader}` })) {
      expect(await jsonOfProcess(d, ['list', '--app', app], { NODE_OPTIONS })).toMatchObject({
        code: 0,
        tenants: [{ id: 'acme' }],
      })
    }
    const cases = [
      [['none.mjs'], 3, /exports no tenancy/],
      [['throws.mjs'], 3, /could not be loaded: Bad URL postgres:\/\/\w+:\*\*\*@/],
      [['absent.mjs'], 2, /does not exist/],
      [['none.mjs', '--config', 'tenants.json'], 2, /cannot be used with/],
    ]
    for (const [args, code, message] of cases) {
      expect(await command(d, ['list', '--app', ...args])).toMatchObject({
        code,
        stderr: expect.stringMatching(message),
      })
    }
  })
})

describe('a central database that holds the catalog', SLOW, () => {
  it('is created by migrate --create-databases, and checked by doctor', async () => {
    const d = await createDeployment()
    cpSync(d.migrations, join(d.folder, 'central'), { recursive: true })
    const central = {
      connectionString: d.url('main', await createRole()),
      adminConnectionString: d.url('main'),
      migrations: 'central',
    }
    d.write(undefined, { catalog: { connectionString: d.url('main') }, central })
    expect((await command(d, ['migrate', '--create-databases', '--dry-run'])).code).toBe(1)
    expect(await json(d, ['migrate', '--create-databases'])).toMatchObject({
      code: 0,
      targets: [{ central: true, applied: NOTES_FILES }],
    })
    await d.sql('main', 'delete from drizzle.__drizzle_migrations where id = 2')
    const { tenants, findings } = await json(d, ['doctor'])
    expect([tenants, findings.filter(({ severity }) => severity === 'error')]).toMatchObject([
      0,
      [{ check: 'migrations', tenants: ['(central)'] }],
    ])
  })
})
