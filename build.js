// Builds dist/. Rolldown bundles the code, esbuild turns it into CommonJS, and TypeScript writes the declarations.
import { execFileSync } from 'node:child_process'
import { chmodSync, cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { basename, dirname, join, relative, resolve } from 'node:path'
import { transform } from 'esbuild'
import { build } from 'rolldown'
import { parseAst } from 'rolldown/parseAst'

process.chdir(import.meta.dirname)
const read = (path) => readFileSync(path, 'utf8')
const manifest = JSON.parse(read('package.json'))

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, text)
}

const ENTRIES = { index: 'src/index.ts', 'testing/index': 'src/testing/index.ts' }

/**
 * What package.json makes users install stays outside. Any other package is bundled, less its unused parts, because Node
 * takes longer to find and link many small modules than to run them.
 */
const INSTALLED = Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies })

const isInstalled = (id) => INSTALLED.some((name) => id === name || id.startsWith(`${name}/`))

/**
 * Node refuses a named import that a module lacks before it runs any code. Through `export *`, the name is merely
 * undefined, and the application gets as far as the message that says which version is not supported.
 */
const WHOLE = '\0whole:'
const externals = {
  name: 'externals',
  resolveId(id, importer) {
    if (!isInstalled(id)) return null
    const isVersioned = /^(awilix|drizzle-orm)/.test(id)
    return isVersioned && !importer.startsWith(WHOLE) ? WHOLE + id : { id, external: true }
  },
  load: (id) => (id.startsWith(WHOLE) ? `export * from '${id.slice(WHOLE.length)}'` : null),
}

/** The entries share their chunks, and so their state. What the source loads with `import()` is a chunk of its own. */
async function writeModules() {
  const isOperations = ({ moduleIds, facadeModuleId }) =>
    [facadeModuleId, ...moduleIds].includes(resolve('src/operations/create-operations.ts'))
  const { output } = await build({
    input: { ...ENTRIES, 'cli/main': 'src/cli/main.ts' },
    platform: 'node',
    plugins: [externals],
    // The main entry of jsonc-parser is UMD, which fails on load in a bundle.
    resolve: { mainFields: ['module', 'main'] },
    onLog: (level, log, handle) => handle(level === 'warn' ? 'error' : level, log),
    output: {
      dir: 'dist',
      chunkFileNames: (chunk) => `chunks/${isOperations(chunk) ? 'operations' : 'core'}.js`,
      minifyInternalExports: false,
      keepNames: true,
      comments: { jsdoc: false },
      sourcemap: true,
    },
  })
  chmodSync(manifest.bin.tenantry, 0o755)
  return output.filter(({ type }) => type === 'chunk')
}

/**
 * Rolldown's own CommonJS would take all that `require('postgres')` gives for its default export, although that package is
 * an ES module. So esbuild converts each chunk, and carries its source map over.
 */
async function writeCommonJs({ fileName, code, map }) {
  const path = join('dist/cjs', fileName)
  const sources = map?.sources.map((source) => `../${source}`)
  const mapUrl = `data:application/json;base64,${Buffer.from(JSON.stringify({ ...map, sources })).toString('base64')}`
  const converted = await transform(map ? `${code}\n//# sourceMappingURL=${mapUrl}` : code, {
    format: 'cjs',
    platform: 'node',
    // A test runner that loads CommonJS in a context of its own, as Jest does, has no import().
    supported: { 'dynamic-import': false },
    // The source passes its own URL only to createRequire(), which takes a path as well.
    define: { 'import.meta.url': '__filename' },
    sourcemap: 'external',
  })
  write(path, `${converted.code}//# sourceMappingURL=${basename(path)}.map\n`)
  write(`${path}.map`, converted.map)
}

function writeLicences(chunks) {
  const folders = chunks
    .flatMap(({ moduleIds }) => moduleIds)
    .flatMap((id) => /^.*node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/.exec(id)?.[0] ?? [])
  const notices = [...new Set(folders)].sort().map((folder) => {
    const { name, version } = JSON.parse(read(join(folder, 'package.json')))
    const licence = readdirSync(folder).find((file) => /^licen[cs]e/i.test(file))
    if (!licence) throw new Error(`${name} has no licence file, so it can't be bundled. Make it a dependency.`)
    return `${name} ${version}\n\n${read(join(folder, licence)).trim()}\n`
  })
  const heading = 'The build of fastify-tenantry holds code from these packages.\n'
  write('dist/THIRD-PARTY-LICENSES.txt', [heading, ...notices].join(`\n${'-'.repeat(80)}\n\n`))
}

const tsc = (...flags) =>
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', ...flags], {
    encoding: 'utf8',
    stdio: ['ignore', flags.includes('--listFilesOnly') ? 'pipe' : 'inherit', 'inherit'],
  })

/** Keeps only the declarations that an entry leads to. The others name packages that users don't have. */
function writeDeclarations(folder, ...flags) {
  const all = mkdtempSync(resolve(folder, 'declarations-'))
  tsc('--emitDeclarationOnly', '--noCheck', '--outDir', all, ...flags)
  const entries = Object.keys(ENTRIES).map((name) => join(all, `${name}.d.ts`))
  const listed = tsc('--ignoreConfig', '--listFilesOnly', '--module', 'nodenext', ...entries)
    .trim()
    .split(/\r?\n/)
  for (const path of listed.map((line) => relative(all, line))) {
    if (!path.startsWith('..')) cpSync(join(all, path), join(folder, path))
  }
  rmSync(all, { recursive: true })
}

/** As with Fastify's own plugins, `require()` gives the plugin itself, and every export is a member of it. */
function writeCommonJsEntry(values) {
  write('dist/cjs/package.json', '{ "type": "commonjs" }\n')
  // One assignment for each name, which is how Node finds the names for an `import` of CommonJS.
  write(
    'dist/cjs/entry.js',
    `'use strict'
const index = require('./index.js')
module.exports = index.tenantry
${values.map((name) => `module.exports.${name} = index.${name}`).join('\n')}
`,
  )
  const valuesAndTypes = parseAst(read(ENTRIES.index), { lang: 'ts' })
    .body.flatMap(({ specifiers }) => specifiers.map(({ exported }) => exported.name))
    .filter((name) => name !== 'default')
    .join(', ')
  write(
    'dist/cjs/entry.d.ts',
    `import { ${valuesAndTypes} } from './index.js'
declare function plugin(...args: Parameters<typeof tenantry>): ReturnType<typeof tenantry>
declare namespace plugin {
  export { ${valuesAndTypes}, tenantry as default }
}
export = plugin
`,
  )
}

rmSync('dist', { recursive: true, force: true })
const chunks = await writeModules()
// The command is only ever run, and as an ES module.
await Promise.all(chunks.filter(({ name }) => name !== 'cli/main').map(writeCommonJs))
writeCommonJsEntry(chunks.find(({ fileName }) => fileName === 'index.js').exports)
writeLicences(chunks)
writeDeclarations('dist')
writeDeclarations(
  'dist/cjs',
  '--module',
  'commonjs',
  '--moduleResolution',
  'bundler',
  '--verbatimModuleSyntax',
  'false',
)
