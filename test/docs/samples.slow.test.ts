import { execFile } from 'node:child_process'
import { cpSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { blocksIn, pages, root } from './pages.js'

/** Resolves with the compiler's complaints. */
const tsc = (cwd, ...args) =>
  new Promise<string>((resolve) =>
    execFile(join(root, 'node_modules/.bin/tsc'), [...args, '--pretty', 'false'], { cwd }, (error, stdout) =>
      resolve(error ? stdout || error.message : ''),
    ),
  )

describe('TypeScript', { timeout: 180_000 }, () => {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-samples-'))
  let projects = 0

  // The source's declarations are made once, so that each project below has little to check.
  beforeAll(async () => {
    symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'))
    cpSync(join(root, 'package.json'), join(folder, 'package.json'))
    cpSync(join(root, 'example/schema.ts'), join(folder, 'schema.ts'))
    // A sample is part of an application, which has the plugin's additions to Fastify's types.
    writeFileSync(join(folder, 'application.ts'), "import 'fastify-tenantry'\n")
    expect(await tsc(root, '--emitDeclarationOnly', '--noCheck', '--outDir', join(folder, 'dist'))).toBe('')
  }, 180_000)

  afterAll(() => rmSync(folder, { recursive: true }))

  // A sample's file is named after its place, and padded so that an error's line number is the page's.
  // Samples that name their files go in a folder for their page, where they can import each other.
  function check(samples) {
    const files = samples.map(({ place, line, code, file }) => {
      const name = file ? join(place.replace(/:\d+$/, '').replace(/\W/g, '-'), file) : `${place.replace(/\W/g, '-')}.ts`
      mkdirSync(dirname(join(folder, name)), { recursive: true })
      if (file && !samples.some((sample) => sample.file === 'schema.ts')) {
        writeFileSync(join(folder, dirname(name), 'schema.ts'), "export * from '../schema.js'\n")
      }
      writeFileSync(join(folder, name), '\n'.repeat(line) + code)
      return name
    })
    const compilerOptions = {
      target: 'ES2023',
      lib: ['ES2023'],
      module: 'NodeNext',
      moduleDetection: 'force',
      types: ['node'],
      strict: true,
      verbatimModuleSyntax: true,
      skipLibCheck: true,
      noEmit: true,
    }
    const project = `tsconfig.${projects++}.json`
    writeFileSync(join(folder, project), JSON.stringify({ compilerOptions, files: ['application.ts', ...files] }))
    return tsc(folder, '--project', project)
  }

  // An augmentation holds for a whole project, so a sample that makes one is compiled alone.
  const augments = ({ code }) => /declare (module|global)|['"]@fastify\/awilix/.test(code)
  const samples = blocksIn('ts', 'typescript').filter(({ file }) => !file)
  const programs = pages
    .map(({ path, blocks }) => [path, blocks.filter(({ file }) => file?.endsWith('.ts'))])
    .filter(([, files]) => files.length > 0)

  it('compiles the samples that augment no module', async () => {
    const plain = samples.filter((sample) => !augments(sample))
    expect(plain).not.toEqual([])
    expect(await check(plain)).toBe('')
  })

  it.for(samples.filter(augments).map((sample) => [sample.place, sample]))('compiles %s', async ([, sample]) => {
    expect(await check([sample])).toBe('')
  })

  it.for(programs)('compiles the files of %s together', async ([, files]) => {
    expect(await check(files)).toBe('')
  })

  it('would refuse a sample that misuses the package, at its line', async () => {
    const code = "import { createTenancy } from 'fastify-tenantry'\ncreateTenancy({ config: 1 })\n"
    expect(await check([{ place: 'wrong.md:10', line: 10, code }])).toMatch(/^wrong-md-10\.ts\(12,\d+\): error/)
  })

  it('compiles the example', async () => {
    expect(await tsc(root, '--project', 'example')).toBe('')
  })
})
