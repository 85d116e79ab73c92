import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { provision } from '../database/fixtures.js'
import { pack, run } from './pack.js'
import { createProject, manifest } from './project.js'

const IMPORT = /(?:^(?:import|export)\b(?:[^=\n]* from)? |\b(?:import|require)\()['"]([^.'"][^'"]*)['"]/gm

const folder = mkdtempSync(join(tmpdir(), 'tenantry-package-'))
let project
let files
const read = (path) => readFileSync(join(project, 'node_modules/fastify-tenantry', path), 'utf8')

beforeAll(async () => {
  const [packed, { tenants }] = await Promise.all([pack(folder), provision('row')])
  files = packed.files
  project = await createProject(folder, packed.tarball, { config: { identify: { header: 'x-tenant-id' }, tenants } })
}, 240_000)
afterAll(() => rmSync(folder, { recursive: true, force: true }))

describe('the packed package', () => {
  it('holds the build, the JSON Schema and the README, and nothing else', () => {
    expect(files.filter((path) => !/^dist\/.*\.(js|js\.map|d\.ts)$/.test(path)).sort()).toEqual([
      'README.md',
      'dist/THIRD-PARTY-LICENSES.txt',
      'dist/cjs/package.json',
      'package.json',
      'tenants.schema.json',
    ])
  })

  it('declares each package that it imports, and no dependency that it does not', () => {
    const imported = files
      .filter((path) => /^dist\/.*\.(js|d\.ts)$/.test(path))
      .flatMap((path) => [...read(path).matchAll(IMPORT)])
      .map(([, specifier]) => /^(@[^/]+\/)?[^/]+/.exec(specifier)[0])
      .filter((name) => !isBuiltin(name))
    expect(new Set(imported)).toEqual(new Set(Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies })))
  })

  it('carries the licence of each package that it bundles', () => {
    const bundled = files
      .filter((path) => path.endsWith('.map'))
      .flatMap((path) => JSON.parse(read(path)).sources)
      .flatMap((source) => /.*node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(source)?.[1] ?? [])
    const licensed = [...read('dist/THIRD-PARTY-LICENSES.txt').matchAll(/^-{80}\n\n(\S+) /gm)].map(([, name]) => name)
    expect(licensed).toContain('zod')
    expect(new Set(licensed)).toEqual(new Set(bundled))
  })

  it.each(['import', 'require'])('serves after %s, and loads the operations on first use', async (way) => {
    expect(JSON.parse(await run(project, 'node', '--enable-source-maps', 'first-use.mjs', way))).toEqual({
      answers: ['acme', 'globex'],
      hasOperations: { afterServing: false, afterFirstUse: true },
      refusal: { isKnown: true, frame: expect.stringMatching(/node_modules\/fastify-tenantry\/src\/.*\.ts:\d+/) },
    })
  })
})
