import { execFileSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { availableParallelism, cpus, totalmem } from 'node:os'
import { join } from 'node:path'
import { serverAccount } from '../../example/local-postgres/account.js'
import { findBinaries } from '../../example/local-postgres/binaries.js'
import { manyTablesTable } from './many-tables.js'
import { migrationGrowthTable } from './migration-growth.js'
import { streamsTable } from './streams.js'
import { transferTable } from './transfer/measure-transfer.js'

const number = (value, digits = 0) =>
  value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits })
const spread = ({ median, min, max }, digits = 0) =>
  `${number(median, digits)} (${number(min, digits)}–${number(max, digits)})`

function table(head, rows) {
  const widths = head.map((title, column) => Math.max(title.length, ...rows.map((row) => row[column].length)))
  const line = (cells) => `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`
  return [head, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n')
}

export function speedTable(routes) {
  const head = [
    'Route',
    'Contestant',
    'CPU µs',
    'CPU against the baseline',
    'Requests/s',
    'Requests/s against the baseline',
    'p99 ms',
    'Connections',
  ]
  const rows = routes.flatMap(({ label, results }) =>
    results.map((result, index) => [
      index === 0 ? label : '',
      result.label,
      spread(result.cpu, 1),
      result.isBaseline ? 'baseline' : result.ratio ? spread(result.ratio, 2) : '',
      number(result.perSecond.median),
      result.isBaseline ? 'baseline' : result.throughputRatio ? spread(result.throughputRatio, 2) : '',
      number(result.p99.median, 1),
      result.openedInAll ? number(result.openedInAll) : '',
    ]),
  )
  return table(head, rows)
}

function growthTable([small, large]) {
  const row = (label, key, digits) => {
    const times = large[key].median / small[key].median
    return [label, spread(small[key], digits), spread(large[key], digits), number(times, 2)]
  }
  return table(
    ['', `${number(small.count)} tenants`, `${number(large.count)} tenants`, 'Times'],
    [
      row('Start-up, ms', 'startMs', 0),
      row('Reload with one tenant changed, ms', 'reloadMs', 0),
      row('Longest pause of the event loop in that reload, ms', 'stallMs', 0),
      row('That pause, as a multiple of one `JSON.parse` of the file', 'stall', 1),
      row('Longest pause when `defaults` changes every tenant, ms', 'defaultsStallMs', 0),
      row('That pause, as a multiple of one `JSON.parse`', 'defaultsStall', 1),
      row('CPU per request, µs', 'cpu', 1),
    ],
  )
}

function memoryTable({ idle, active, activeWithSchema, churn }) {
  const kb = (bytes) => `${number(bytes / 1024, 2)} KB`
  const mb = (bytes) => `${number(bytes / 2 ** 20, 1)} MB`
  return table(
    ['', 'Heap'],
    [
      ['An idle tenant', kb(idle)],
      ['An active tenant, not connected, no `schema`', kb(active)],
      ['The same with a 100-table `schema`', kb(activeWithSchema)],
      ['Before and after 20,000 tenants pass through a cache of 1,000', `${mb(churn.before)}, ${mb(churn.after)}`],
    ],
  )
}

function poolingTable({ label, results }) {
  return table(
    [label, 'Requests/s', 'p99 ms', 'CPU µs', 'Connections opened per request'],
    results.map(({ name, perSecond, p99, cpu, opened }) => [
      `${name} traffic`,
      spread(perSecond),
      number(p99.median, 1),
      number(cpu.median),
      number(opened.median, 3),
    ]),
  )
}

function importTable(ways) {
  return table(
    ['Loaded with', 'Fastify, CPU ms', 'fastify-tenantry after its peers, CPU ms', 'Times'],
    ways.map(({ way, fastify, ours, ratio }) => [`\`${way}\``, spread(fastify), spread(ours), spread(ratio, 2)]),
  )
}

function signUpTable(isolations) {
  const cells = ({ ms, connections }) => [spread(ms), number(connections.max)]
  return table(
    ['Isolation', '`create`, ms', 'Connections opened', '`clone`, ms', 'Connections opened'],
    isolations.map(({ isolation, create, clone }) => [`\`${isolation}\``, ...cells(create), ...cells(clone)]),
  )
}

export const scaleTables = {
  import: importTable,
  signup: signUpTable,
  transfer: transferTable,
  growth: growthTable,
  memory: memoryTable,
  databases: poolingTable,
  schemas: poolingTable,
  migrations: migrationGrowthTable,
  tables: manyTablesTable,
  streams: streamsTable,
}

function postgresVersion() {
  const printed = execFileSync(join(findBinaries(serverAccount()), 'postgres'), ['--version'], { encoding: 'utf8' })
  return /\d+\.\d+/.exec(printed)[0]
}

export function conditions({ heats, rounds, seconds }) {
  const version = (name) =>
    JSON.parse(readFileSync(new URL(`../../node_modules/${name}/package.json`, import.meta.url), 'utf8')).version
  const libraries = ['fastify', 'awilix', 'drizzle-orm', 'postgres'].map((name) => `${name} ${version(name)}`)
  return [
    `Measured by \`npm run bench\` in ${heats} heats of ${rounds} rounds of ${seconds} s, on ${availableParallelism()} cores of`,
    `${cpus()[0]?.model.trim()} with ${number(totalmem() / 2 ** 30)} GB, which the server, the load and Postgres share.`,
    `Node ${process.versions.node}, Postgres ${postgresVersion()}, ${libraries.join(', ')}.`,
  ].join('\n')
}

/** Replaces what stands between `<!-- name -->` and `<!-- /name -->`, for each name in `sections`. */
export function rewrite(page, sections) {
  let text = readFileSync(page, 'utf8')
  for (const [name, content] of Object.entries(sections)) {
    const between = new RegExp(`<!-- ${name} -->[^]*?<!-- /${name} -->`)
    if (!between.test(text)) throw new Error(`${page} has no markers for "${name}".`)
    text = text.replace(between, () => `<!-- ${name} -->\n${content}\n<!-- /${name} -->`)
  }
  writeFileSync(page, text)
}
