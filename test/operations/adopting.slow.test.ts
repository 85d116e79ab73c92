import { mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { drizzle } from 'drizzle-orm/postgres-js'
import { migrate } from 'drizzle-orm/postgres-js/migrator'
import { buildSync } from 'esbuild'
import postgres from 'postgres'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { useTenantry } from '../cli/tenantry.js'
import { pages, root } from '../docs/pages.js'
import { asTenant, column, createDeployment, createRole, query } from './deployment.js'

const tenantry = useTenantry()
const PAGE = 'docs/adopting.md'
const ROWS = "insert into projects (slug) values ('roof'); insert into tasks (project_id) values (1)"

/** The blocks between a heading and the next. */
function blocksUnder(heading) {
  const lines = readFileSync(join(root, PAGE), 'utf8').split('\n')
  const start = lines.findIndex((line) => line.replace(/^#+ /, '') === heading)
  const end = lines.findIndex((line, index) => index > start && line.startsWith('#'))
  expect(start).not.toBe(-1)
  return pages.find(({ path }) => path === PAGE).blocks.filter(({ line }) => line > start && (end < 0 || line <= end))
}

const [FIRST_SCHEMA] = blocksUnder('The existing database')

/** A project with drizzle-kit and an empty database. `follow` does what the page's blocks say. */
async function createProject(schema = FIRST_SCHEMA) {
  const d = await createDeployment(null)
  const env = { DATABASE_SERVER: d.owner.server, APP_ROLE_SERVER: (await createRole()).server }
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value)
  onTestFinished(() => vi.unstubAllEnvs())
  await query(`${d.owner.server}/postgres`, `create database ${d.name('shop')}`)

  const write = (path, text) => writeFileSync(join(d.folder, path), text)
  rmSync(d.migrations, { recursive: true })
  mkdirSync(join(d.folder, 'node_modules/fastify-tenantry'), { recursive: true })
  symlinkSync(join(root, 'node_modules/drizzle-orm'), join(d.folder, 'node_modules/drizzle-orm'))
  symlinkSync(join(root, 'node_modules'), join(d.folder, 'node_modules/fastify-tenantry/node_modules'))
  buildSync({
    entryPoints: [join(root, 'src/database/drizzle/row-columns.ts')],
    outfile: join(d.folder, 'node_modules/fastify-tenantry/index.js'),
    bundle: true,
    packages: 'external',
    platform: 'node',
  })
  const config = { dialect: 'postgresql', schema: './schema.ts', dbCredentials: { url: d.url('shop') } }
  write('drizzle.config.json', JSON.stringify(config))
  write('schema.ts', schema.code)

  const kit = join(root, 'node_modules/drizzle-kit/bin.cjs')
  const npx = `npx() { if [ "$1" = tenantry ]; then bin="${tenantry.main}"; else bin="${kit}"; fi; shift; "${process.execPath}" "$bin" "$@"; }`
  async function shell(commands) {
    const { code, stdout, stderr } = await tenantry.start(d.folder, 'sh', ['-ec', `${npx}\n${commands}`], env)
    expect(code, stdout + stderr).toBe(0)
    if (commands.includes('tenantry doctor')) expect(stdout).toContain('Checked 2 tenants: all is well.')
  }

  async function follow(blocks) {
    for (const block of blocks) {
      const code = block.code.replaceAll('}/shop', `}/${d.name('shop')}`)
      const [, path] = /^(?:\/\/|--) (\S+)\n/.exec(code) ?? []
      if (path?.endsWith('.sql')) {
        const generated = readFileSync(join(d.folder, path), 'utf8')
        expect(code.split('\n').slice(2).join('\n').trim()).toBe(generated.trim())
      }
      if (path) write(path, code)
      else if (block.language === 'sql') await query(d.url('shop'), code)
      else await shell(code)
    }
  }

  async function migrateWithDrizzle(rows) {
    const sql = postgres(d.url('shop'), { max: 1, onnotice: () => {} })
    await migrate(drizzle({ client: sql }), { migrationsFolder: d.migrations }).finally(() => sql.end())
    await query(d.url('shop'), rows)
  }
  return { ...d, shell, follow, migrateWithDrizzle, generate: () => shell('npx drizzle-kit generate --name first') }
}

/** The first tenant has the old rows and goes on from them, and the second has only its own. */
async function expectTwoTenants(project) {
  const tenancy = await project.open()
  const add = (id, slug) => asTenant(tenancy, id, `insert into projects (slug) values ('${slug}')`)
  const slugsOf = async (id) => column(await asTenant(tenancy, id, 'select slug from projects order by id'))
  await add('acme', 'wall')
  await add('globex', 'roof')
  expect([await slugsOf('acme'), await slugsOf('globex')]).toEqual([['roof', 'wall'], ['roof']])
  expect(await asTenant(tenancy, 'acme', 'select from tasks')).toHaveLength(1)
  expect(await asTenant(tenancy, 'globex', 'select from tasks')).toEqual([])
  return tenancy
}

describe('the page on adopting an application', { timeout: 240_000 }, () => {
  async function adopted(heading) {
    const project = await createProject()
    await project.generate()
    await project.migrateWithDrizzle(ROWS)
    await project.follow(blocksUnder(heading))
    return expectTwoTenants(project)
  }

  it.each(['database', 'schema'])('makes its database the first %s tenant', async (isolation) => {
    await adopted(`As a \`${isolation}\` tenant`)
  })

  it('makes its rows the first row tenant, with keys that no other tenant can refer to', async () => {
    const tenancy = await adopted('As a `row` tenant')
    await expect(asTenant(tenancy, 'globex', 'insert into tasks (project_id) values (1)')).rejects.toMatchObject({
      cause: { code: '23503' },
    })
  })

  it('moves a database with an extension, a function and a schema of its own into a tenant schema', async () => {
    const project = await createProject()
    await project.generate()
    project.addMigration(
      '0001_more',
      `create extension citext; alter table projects add owner citext default 'Ann';
      create function total() returns bigint language sql as $$ select count(*) from public.projects $$`,
    )
    await project.migrateWithDrizzle(ROWS)
    await project.follow(blocksUnder('With extensions, functions or `pgSchema()` tables'))
    const tenancy = await expectTwoTenants(project)
    const totalOf = (id) => asTenant(tenancy, id, "select distinct total()::int from projects where owner = 'ANN'")
    expect([await totalOf('acme'), await totalOf('globex')]).toEqual([[{ total: 2 }], [{ total: 1 }]])
  })

  it('serves rows that have a tenant column of their own', async () => {
    const [schema, ...steps] = blocksUnder('With a tenant column of your own')
    const project = await createProject(schema)
    await project.generate()
    await project.migrateWithDrizzle(
      "insert into invoices (organization_id) values ('a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'), (gen_random_uuid())",
    )
    await project.follow(steps)
    const tenancy = await project.open()
    await asTenant(tenancy, 'globex', 'insert into invoices default values')
    const idsOf = async (id) => column(await asTenant(tenancy, id, 'select id from invoices'))
    expect([await idsOf('acme'), await idsOf('globex')]).toEqual([[1], [3]])
  })

  it('adopts a database that drizzle-kit push made', async () => {
    const project = await createProject()
    await project.shell('npx drizzle-kit push')
    await query(project.url('shop'), ROWS)
    await project.follow(blocksUnder('If you use `drizzle-kit push`'))
    await expectTwoTenants(project)
  })
})
