// Builds dist/. TypeScript writes the ES modules and their declarations, and esbuild turns them into CommonJS.
import { execFileSync } from 'node:child_process'
import { chmodSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join, relative, sep } from 'node:path'
import { build, transform } from 'esbuild'

process.chdir(dirname(process.argv[1]))
const { resolve } = createRequire(import.meta.url)
const read = (path) => readFileSync(path, 'utf8')

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, text)
}

function compile() {
  const tsc = join(dirname(resolve('typescript/package.json')), 'bin/tsc')
  execFileSync(process.execPath, [tsc], { stdio: 'inherit' })
  chmodSync('dist/cli/main.js', 0o755)
}

/** A bundle of jsonc-parser's main entry fails on load, and Node can't load its ES modules, so dist/ holds a copy. */
async function inlineJsoncParser() {
  const copy = 'dist/vendor/jsonc-parser.js'
  await build({
    stdin: { contents: "export * as default from 'jsonc-parser'", resolveDir: '.' },
    outfile: copy,
    bundle: true,
    format: 'esm',
    mainFields: ['module'],
    banner: { js: `/*! jsonc-parser\n\n${read(resolve('jsonc-parser/LICENSE.md'))}*/` },
  })
  for (const file of readdirSync('dist', { recursive: true }).filter((name) => name.endsWith('.js'))) {
    const path = join('dist', file)
    const specifier = relative(dirname(path), copy).replaceAll(sep, '/')
    write(path, read(path).replace("from 'jsonc-parser'", `from './${specifier}'`))
  }
}

/** The command is left out: it is only ever run, and as an ES module. */
async function copyAsCommonJs() {
  const files = readdirSync('dist', { recursive: true }).filter((file) => !file.startsWith(`cli${sep}`))
  // The source passes its own URL only to createRequire(), which takes a path as well.
  const options = { format: 'cjs', platform: 'node', define: { 'import.meta.url': '__filename' } }
  for (const file of files) {
    const [from, to] = [join('dist', file), join('dist/cjs', file)]
    if (file.endsWith('.d.ts')) write(to, read(from))
    else if (file.endsWith('.js')) write(to, (await transform(read(from), options)).code)
  }
  write('dist/cjs/package.json', '{ "type": "commonjs" }\n')
}

/** As with Fastify's own plugins, `require()` gives the plugin itself, and every export is a member of it. */
function writeCommonJsEntry() {
  const lists = Array.from(read('dist/index.d.ts').matchAll(/^export (type )?\{([^}]*)\}/gm))
  const names = lists.flatMap(([, onlyTypes, list]) =>
    list.split(',').map((item) => ({
      name: item.trim().split(' ').at(-1),
      isType: onlyTypes !== undefined || item.trim().startsWith('type '),
    })),
  )
  const named = names.filter(({ name }) => name !== 'default')
  const values = names.filter(({ isType }) => !isType)

  // One assignment for each name, which is how Node finds the names for an `import` of CommonJS.
  write(
    'dist/cjs/entry.js',
    `'use strict'
const index = require('./index.js')
module.exports = index.tenantry
${values.map(({ name }) => `module.exports.${name} = index.${name}`).join('\n')}
`,
  )
  const list = named.map(({ name }) => name).join(', ')
  write(
    'dist/cjs/entry.d.ts',
    `import { ${list} } from './index.js'
declare function plugin(...args: Parameters<typeof tenantry>): ReturnType<typeof tenantry>
declare namespace plugin {
  export { ${list}, tenantry as default }
}
export = plugin
`,
  )
}

rmSync('dist', { recursive: true, force: true })
compile()
await inlineJsoncParser()
await copyAsCommonJs()
writeCommonJsEntry()
