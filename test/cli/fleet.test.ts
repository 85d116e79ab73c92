import { once } from 'node:events'
import { createRequire } from 'node:module'
import { describe, expect, it } from 'vitest'
import { createDeployment, createRole, PASSWORD } from '../operations/deployment.js'
import { command, json } from './command.js'
import { useTenantry } from './tenantry.js'

const { run } = useTenantry()
const SLOW = { timeout: 120_000 }
const node = (code) => ['--', process.execPath, '-e', code]

describe('exec --all', SLOW, () => {
  it('runs a piped script for each tenant, as the admin too, past a failure, and until a signal', async () => {
    const d = await createDeployment()
    const app = await createRole()
    const keys = { connectionString: d.url('schemas', app), adminConnectionString: d.url('schemas') }
    const [a, c] = ['a', 'c'].map((id) => d.tenant(id, 'schema', keys))
    await (await d.open([a, c])).migrate({ createDatabases: true })
    d.write([a, d.tenant('b'), c])

    const driver = JSON.stringify(createRequire(import.meta.url).resolve('postgres'))
    const runsInput = node(`import(${driver}).then(async ({ default: postgres }) => {
      const [row] = await postgres(process.env.DATABASE_URL).unsafe(require('fs').readFileSync(0, 'utf8'))
      console.log(process.env.TENANT_ID, ...Object.values(row))
      process.exit(process.env.TENANT_ID === 'a' ? 7 : 0)
    })`)
    const piped = (...flags) => {
      const running = run(d, ['exec', '--all', ...flags, ...runsInput])
      running.child.stdin.end('select current_user, current_schema')
      return running
    }
    const plain = await piped()
    expect(plain).toMatchObject({ code: 1, stdout: `a ${app.name} tenant_a\nc ${app.name} tenant_c\n` })
    expect(plain.stderr).toMatch(/failed a\n.*with 7.*\nfailed b\n.*does not exist\n3 tenants: 1 done, 2 failed/)

    const asAdmin = await piped('--admin', '--json')
    expect(asAdmin.stderr).toContain(`c ${d.owner.name} tenant_c\n`)
    expect(JSON.parse(asAdmin.stdout)).toEqual({
      ok: false,
      tenants: [
        { id: 'a', exitCode: 7 },
        { id: 'b', exitCode: null, error: expect.stringContaining('does not exist') },
        { id: 'c', exitCode: 0 },
      ],
    })

    // Its input is a pipe that nobody closes.
    const waiting = run(d, ['exec', '--all', ...node("console.log('up'); setTimeout(() => {}, 100_000)")])
    await once(waiting.child.stdout, 'data')
    waiting.child.kill('SIGTERM')
    expect(await waiting).toMatchObject({ code: 1, stdout: 'up\n', stderr: expect.stringMatching(/b, c\n.*stopped/) })

    for (const args of [['a', '--all', '--', 'true'], ['--', 'true'], ['--all'], ['--all', 'true']]) {
      expect((await command(d, ['exec', ...args])).code, args.join(' ')).toBe(2)
    }
  })
})

describe('one cause', SLOW, () => {
  it('is one finding of doctor, for 60 tenants with a wrong password', async () => {
    const d = await createDeployment()
    const tenants = Array.from({ length: 60 }, (_, i) => ({ id: `t${i}` }))
    d.write(tenants, { defaults: { connectionString: d.url('{id}').replace(PASSWORD, 'wrong-pw') } })
    const { code, findings } = await json(d, ['doctor'])
    expect({ code, findings }).toMatchObject({
      code: 1,
      findings: [{ tenants: tenants.map(({ id }) => id), problem: expect.stringMatching(/password.*\n.*59 more/) }],
    })
  })

  it("names the role and the database, when the catalog's can't be created", async () => {
    const d = await createDeployment()
    const role = await createRole()
    d.write(undefined, { catalog: { connectionString: d.url('catalog', role) } })
    const { code, stderr } = await command(d, ['migrate', '--create-databases'])
    expect(code).toBe(1)
    expect(stderr).toContain(`User "${role.name}" may not create the database "${d.name('catalog')}"`)
  })
})
