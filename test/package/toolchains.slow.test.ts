import { cpSync, mkdtempSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest'
import { SUPPORTED_PEERS } from '../../src/tenancy/peers.js'
import { provision } from '../database/fixtures.js'
import { pack, run } from './pack.js'
import { createProject, installed, manifest, runBundled, tenantry, tool } from './project.js'

vi.setConfig({ testTimeout: 180_000, hookTimeout: 240_000 })

const ESM_BANNER =
  "import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);"
const TSC = ['--strict', '--skipLibCheck', '--module', 'nodenext', '--target', 'es2023', '--types', 'node']

const folder = mkdtempSync(join(tmpdir(), 'tenantry-toolchains-'))
let newProject

beforeAll(async () => {
  const [{ tarball }, { tenants }] = await Promise.all([pack(folder), provision('row')])
  const config = { identify: { header: 'x-tenant-id' }, tenants }
  newProject = (options) => createProject(folder, tarball, { config, ...options })
})
afterAll(() => rmSync(folder, { recursive: true, force: true }))

describe.each([
  ['module', 'drizzle-orm', 'awilix-12'],
  ['commonjs', 'drizzle-orm', 'awilix'],
  ['module', 'drizzle-orm-1', 'awilix'],
  ['commonjs', 'drizzle-orm-1', 'awilix-13'],
])('a TypeScript project of type %s, on %s and %s', (type, drizzle, awilix) => {
  const samples = [{ at: '1970-01-01T00:00:00.000Z' }]
  const expected = {
    added: [
      [{ text: 'Hello, acme', tenantId: 'acme', samples }],
      [{ text: 'Overridden', tenantId: 'globex', samples }],
    ],
    errorsAreTheApplications: [true, true],
    failure: 'The request failed. The cause is in the log.',
    refused: [404, 400],
    disposed: 2,
  }
  let project
  let typeErrors

  beforeAll(async () => {
    project = await newProject({ type, peers: { 'drizzle-orm': installed(drizzle), awilix: installed(awilix) } })
    renameSync(join(project, drizzle === 'drizzle-orm' ? 'model-0.ts' : 'model-1.ts'), join(project, 'model.ts'))
    // With the libraries checked too, since a mistake in our declarations would otherwise become a silent `any`.
    const output = await run(project, tool('tsc'), ...TSC, '--skipLibCheck', 'false', 'app.ts').catch(String)
    typeErrors = output.split('\n').filter((line) => /^(\w[\w-]*\.ts|node_modules\/fastify-tenantry|error)/.test(line))
  })

  it('has its tables, services and options typed', () => {
    expect(typeErrors).toEqual([])
  })

  it("serves each tenant its own rows, on the application's copies of drizzle and awilix", async () => {
    expect(JSON.parse(await run(project, 'node', 'app.js'))).toEqual(expected)
  })

  it.each([
    ['default flags', []],
    ['minifying', ['--minify']],
    ...(type === 'module' ? [['ESM output', ['--minify', '--format=esm', `--banner:js=${ESM_BANNER}`]]] : []),
  ])('does the same in an esbuild bundle with %s', async (_, flags) => {
    expect(JSON.parse(await runBundled(project, 'app.js', ...flags))).toEqual(expected)
  })
})

describe('require()', () => {
  let project
  beforeAll(async () => {
    project = await newProject({ type: 'commonjs' })
  })

  it('gives the plugin itself, with every export as a member', async () => {
    const { names, ...rest } = JSON.parse(await run(project, 'node', 'required.cjs'))
    expect(rest).toEqual({ type: 'function', answers: Array(4).fill('globex'), schema: 'object' })
    expect(names.main).toEqual(expect.arrayContaining(Object.keys(await import('fastify-tenantry'))))
    expect(names.testing.sort()).toEqual(Object.keys(await import('fastify-tenantry/testing')).sort())
  })

  it.each([
    ['require', 'import'],
    ['import', 'require'],
  ])('lets a tenancy from %s work with the plugin, resolvers and test tools from %s', async (...ways) => {
    const observed = JSON.parse(await run(project, 'node', 'both-copies.mjs', ...ways))
    expect(observed).toEqual({ areTwo: true, added: [['acme.'], ['globex!']], isKnown: true })
  })

  it('lets the command, an ES module, work on the tenancy of a CommonJS module', async () => {
    writeFileSync(join(project, 'by-schema.json'), JSON.stringify((await provision('schema')).tenants))
    const command = (...args) => tenantry(project, ...args, '--app', 'exported.cjs', '--json')
    expect(JSON.parse(await command('list')).tenants).toMatchObject([{ id: 'acme' }, { id: 'globex' }])
    await expect(command('doctor')).rejects.toThrow('is declared with pgSchema()')
    await expect(command('show', 'nobody')).rejects.toThrow('"code": "TENANT_NOT_FOUND"')
  })
})

describe('an unsupported peer', () => {
  const versionOf = (path) => JSON.parse(readFileSync(join(path, 'package.json'), 'utf8')).version
  const refusal = (name, version) => `fastify-tenantry does not support ${name} ${version}. Install`

  /** A release that does not exist yet: a copy of today's, under another version. */
  function future(name, version, ...files) {
    const copyName = `${name}-${version}`
    const [from, to] = [installed(name), join(folder, copyName, 'copy/node_modules', name)]
    cpSync(from, to, { recursive: true, filter: (path) => !/\.(map|d\.c?ts)$/.test(path) })
    symlinkSync(installed(''), join(folder, copyName, 'node_modules'))
    for (const file of ['package.json', ...files]) {
      writeFileSync(join(to, file), readFileSync(join(from, file), 'utf8').replaceAll(versionOf(from), version))
    }
    return to
  }

  it('is one outside the ranges in package.json', () => {
    expect({ ...SUPPORTED_PEERS, fastify: '^5.0.0' }).toEqual(manifest.peerDependencies)
  })

  it.each([
    ['postgres', 'old', () => installed('postgres-3'), '3 or older'],
    ['awilix', 'old', () => installed('awilix-9'), '9 or older'],
    ['drizzle-orm', 'old', () => installed('drizzle-orm-0.36'), versionOf(installed('drizzle-orm-0.36'))],
    ['postgres', 'new', () => future('postgres', '5.0.0')],
    ['awilix', 'new', () => future('awilix', '15.0.0')],
    ['drizzle-orm', 'new', () => future('drizzle-orm', '2.0.0', 'version.js', 'version.cjs'), '2.0.0'],
  ])('is refused by name and version when %s is too %s', async (name, _, locate, inBundle) => {
    const peer = locate()
    const project = await newProject({ peers: { [name]: peer } })
    const message = refusal(name, versionOf(peer))
    expect(await run(project, 'node', 'start.mjs')).toContain(`CONFIG_INVALID ${message}`)
    expect(await run(project, 'node', 'start.cjs')).toContain(`CONFIG_INVALID ${message}`)
    await expect(tenantry(project, 'list')).rejects.toThrow(message)
    if (inBundle) expect(await runBundled(project, 'start.mjs')).toContain(refusal(name, inBundle))
  })

  it.each([
    ['old', () => installed('fastify-4')],
    ['new', () => future('fastify', '6.0.0', 'fastify.js')],
  ])('is refused by name and version when fastify is too %s', async (_, locate) => {
    const fastify = locate()
    const output = await run(await newProject({ peers: { fastify } }), 'node', 'start.mjs')
    expect(output).toContain(`fastify-tenantry - expected '5.x' fastify version, '${versionOf(fastify)}' is installed`)
  })

  it('is not looked for beside a bundle, which has its own copies', async () => {
    const [project, beside] = [await newProject(), await newProject({ peers: { postgres: installed('postgres-3') } })]
    await run(project, tool('esbuild'), 'start.cjs', '--bundle', '--platform=node', `--outfile=${beside}/bundle.cjs`)
    expect(await run(beside, 'node', 'bundle.cjs')).toBe('started\n')
  })
})
