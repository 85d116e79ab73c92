import { readdirSync, readFileSync } from 'node:fs'
import { posix } from 'node:path'
import { expect, it } from 'vitest'

/** From the top down. A file may import from its own part of `src/`, and from the parts in later rows. */
const LAYERS = [
  ['index.ts'],
  ['http', 'cli', 'testing'],
  ['tenancy'],
  ['operations'],
  ['containers'],
  ['database'],
  ['moves'],
  ['stores'],
  ['postgres'],
  ['config'],
  ['sql'],
  ['errors.ts', 'context.ts', 'log.ts', 'diagnostics.ts', 'options.ts', 'async.ts', 'timings.ts'],
]

/** The same within the two largest parts. `*` stands for the files that lie directly in the folder and are not named. */
const INNER_LAYERS = {
  operations: [
    'create-operations.ts',
    'tenants.ts',
    'status.ts',
    'doctor',
    'transfer',
    'provisioning',
    'migrations',
    'schema-rewriter',
    'places',
    '*',
  ],
  database: [
    'create-databases.ts',
    'admin-connections.ts',
    'drizzle',
    'unit-of-work',
    'isolation',
    'statements',
    'pool',
    '*',
  ],
}

const source = new URL('../src/', import.meta.url)
const IMPORT = /^(?:import|export)( type)?\b[^'=;()]*?\bfrom '([^']+)'|^import '([^']+)'|\bimport\('([^']+)'\)/gm

const files = readdirSync(source, { recursive: true, encoding: 'utf8' }).filter((path) => /\.[cm]?ts$/.test(path))
const imports = files.flatMap((from) =>
  [...readFileSync(new URL(from, source), 'utf8').matchAll(IMPORT)].map(([, typeOnly, ...names]) => {
    const name = names.find(Boolean)
    const isOwn = name.startsWith('.')
    const to = isOwn ? posix.join(posix.dirname(from), name).replace(/js$/, 'ts') : name
    return { from, to, isOwn, typeOnly: Boolean(typeOnly) }
  }),
)
const own = imports.filter(({ isOwn }) => isOwn)

const partOf = (path) => path.split('/')[0]
const layerOf = (path) => LAYERS.findIndex((parts) => parts.includes(partOf(path)))
const shown = (found) => found.map(({ from, to }) => `${from} -> ${to}`)

it('has a layer for every file, and finds the file of every import', () => {
  expect(files.filter((path) => layerOf(path) < 0)).toEqual([])
  expect(shown(own)).toContain('index.ts -> http/plugin.ts')
  expect(shown(own.filter(({ to }) => !files.includes(to)))).toEqual([])
})

it('imports only from the layers below, types included', () => {
  const isAllowed = ({ from, to }) =>
    partOf(from) === partOf(to) || layerOf(to) > layerOf(from) || layerOf(to) === LAYERS.length - 1
  expect(shown(own.filter((each) => !isAllowed(each)))).toEqual([])
})

it.each(Object.entries(INNER_LAYERS))('imports one way between the folders of %s/', (part, layers) => {
  const innerLayerOf = (path) => {
    const [, name, ...below] = path.split('/')
    return layers.indexOf(layers.includes(name) || below.length > 0 ? name : '*')
  }
  expect(files.filter((path) => partOf(path) === part && innerLayerOf(path) < 0)).toEqual([])
  const inner = own.filter(({ from, to }) => partOf(from) === part && partOf(to) === part)
  expect(shown(inner.filter(({ from, to }) => innerLayerOf(to) < innerLayerOf(from)))).toEqual([])
})

it('has no cycle of imports, types included', () => {
  const cycles = []
  const finished = new Set()
  const visit = (path, file) => {
    if (path.includes(file)) cycles.push([...path.slice(path.indexOf(file)), file].join(' -> '))
    if (path.includes(file) || finished.has(file)) return
    for (const { from, to } of own) if (from === file) visit([...path, file], to)
    finished.add(file)
  }
  for (const file of files) visit([], file)
  expect(cycles).toEqual([])
})

it('keeps Fastify in http/, Postgres out of containers/, and awilix out of the data layer', () => {
  const isMisplaced = ({ from, to, typeOnly }) =>
    (/^fastify(-plugin)?$/.test(to) && !typeOnly && partOf(from) !== 'http') ||
    (/^(postgres|drizzle-orm|database)\b/.test(to) && partOf(from) === 'containers') ||
    (to === 'awilix' && layerOf(from) > layerOf('containers'))
  expect(shown(imports.filter(isMisplaced))).toEqual([])
})

it('names only files that exist in the page on the architecture', () => {
  const page = readFileSync(new URL('../docs/architecture.md', import.meta.url), 'utf8')
  const named = [...page.matchAll(/`((?!test\/)[\w-]+\/[\w/.-]+)`/g)].map(([, path]) => path)
  expect(named).toContain('http/pipeline.ts')
  expect(named.filter((path) => !files.some((file) => file.startsWith(path)))).toEqual([])
})
