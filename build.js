// Builds dist/. TypeScript writes the ES modules and all declarations, and esbuild turns the modules into CommonJS.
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

const filesIn = (folder, ending) =>
  readdirSync(folder, { recursive: true })
    .filter((file) => file.endsWith(ending))
    .map((file) => join(folder, file))

function tsc(...flags) {
  const main = join(dirname(resolve('typescript/package.json')), 'bin/tsc')
  execFileSync(process.execPath, [main, ...flags], { stdio: 'inherit' })
}

/**
 * Node refuses a named import that a module lacks before it runs any code. Read from a namespace, the name is merely
 * undefined, and the application gets as far as the message that says which version is not supported.
 */
function importPeersWhole() {
  const NAMED_IMPORT = /^import \{([^}]*)\} from '((?:awilix|drizzle-orm)[^']*)';/gm
  for (const path of filesIn('dist', '.js')) {
    const whole = (_, names, peer, at) =>
      `import * as peer${at} from '${peer}'; const {${names.replaceAll(' as ', ': ')}} = peer${at};`
    write(path, read(path).replace(NAMED_IMPORT, whole))
  }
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
  for (const path of filesIn('dist', '.js')) {
    const specifier = relative(dirname(path), copy).replaceAll(sep, '/')
    write(path, read(path).replace("from 'jsonc-parser'", `from './${specifier}'`))
  }
}

/** The command is left out: it is only ever run, and as an ES module. */
async function writeCommonJs() {
  // The source passes its own URL only to createRequire(), which takes a path as well.
  const options = { format: 'cjs', platform: 'node', define: { 'import.meta.url': '__filename' } }
  for (const path of filesIn('dist', '.js').filter((file) => !file.startsWith(join('dist', 'cli', sep)))) {
    write(join('dist/cjs', relative('dist', path)), (await transform(read(path), options)).code)
  }
  write('dist/cjs/package.json', '{ "type": "commonjs" }\n')
  const asCommonJs = ['--module', 'commonjs', '--moduleResolution', 'bundler', '--verbatimModuleSyntax', 'false']
  tsc(...asCommonJs, '--emitDeclarationOnly', '--noCheck', '--outDir', 'dist/cjs')
}

/** Declarations that no entry leads to are of no use, and some of them name packages that only this project has. */
function dropInternalDeclarations() {
  const entries = ['index', 'testing/index', 'cjs/entry', 'cjs/testing/index']
  const kept = new Set(entries.map((entry) => join('dist', `${entry}.d.ts`)))
  for (const path of kept) {
    for (const [, target] of read(path).matchAll(/(?:from |import ?\(?)['"](\.[^'"]*)\.js['"]/g)) {
      kept.add(join(dirname(path), `${target}.d.ts`))
    }
  }
  for (const path of filesIn('dist', '.d.ts')) if (!kept.has(path)) rmSync(path)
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
tsc()
chmodSync('dist/cli/main.js', 0o755)
importPeersWhole()
await inlineJsoncParser()
await writeCommonJs()
writeCommonJsEntry()
dropInternalDeclarations()
