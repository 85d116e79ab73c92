import { execFileSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { Command } from 'commander'
import { oneOrMoreOf, positive } from '../support/arguments.js'
import { drawChart } from './chart.js'
import { createData } from './data.js'
import { conditions, rewrite, scaleTables, speedTable } from './report.js'
import { scales } from './scale.js'
import { contestants, measureRoute, routes } from './speed.js'
import { verdicts } from './targets.js'

const inRepository = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))
const list = (flag, what, names) => [
  `${flag} <names>`,
  `${what}: ${Object.keys(names).join(', ')}`,
  oneOrMoreOf(Object.keys(names)),
]

const given = new Command('npm run bench --')
  .description('With no options, measures everything and rewrites docs/performance.md and its chart.')
  .option(...list('--routes', 'only these routes, with commas', routes))
  .option(...list('--contestants', 'only these contestants', contestants))
  .option(...list('--scale', 'only these scale figures', scales))
  .option('--tenants <count>', 'how many tenants the routes serve', positive(), 100)
  .option('--heats <count>', 'how often each route is run with new processes', positive(), 5)
  .option('--rounds <count>', 'turns of each contestant in a heat, or samples of an import or a sign-up', positive(), 5)
  .option('--seconds <seconds>', 'length of a turn', positive({ whole: false }), 0.6)
  .option('--warm-up <seconds>', 'load before the first turn', positive({ whole: false }), 2)
  .option('--gigabyte', 'also move a tenant of 1 GB, which takes some minutes')
  .option('--profile <folder>', 'save a CPU profile of each contestant and print its top; this slows them')
  .option('--json <file>', 'save the results')
  .option('--write', 'rewrite the tables that this run measures in full, although it has options')
  .option('--no-build', 'use dist/ as it is')
  .parse()
  .opts()

const isPartial = given.routes || given.scale || given.contestants
const options = { ...given, contestants: given.contestants ?? Object.keys(contestants) }
const routeNames = given.routes ?? (given.scale ? [] : Object.keys(routes))
const scaleNames = given.scale ?? (isPartial ? [] : Object.keys(scales))

if (given.build) execFileSync(process.execPath, [inRepository('build.js')], { stdio: 'inherit' })

const data = createData()
const results = { speed: [] }
const sections = {}
try {
  for (const name of routeNames) {
    const route = await measureRoute(name, data, options)
    if (!route) continue
    results.speed.push(route)
    console.log(`\n${speedTable([route])}`)
  }
  for (const name of scaleNames) {
    results[name] = await scales[name](data, { ...options, heats: 1 })
    if (!results[name]) continue
    sections[name] = scaleTables[name](results[name])
    console.log(`\n${sections[name]}`)
  }
} finally {
  await data.close()
}

console.log(`\n${verdicts(results).join('\n')}`)
if (given.json) writeFileSync(given.json, JSON.stringify(results, null, 2))
if (given.write || process.argv.length === 2) {
  if (!given.contestants && results.speed.length === Object.keys(routes).length) {
    const chart = '![Server CPU per request, for each route and contestant](performance.svg)'
    Object.assign(sections, { speed: `${chart}\n\n${speedTable(results.speed)}`, conditions: conditions(options) })
    writeFileSync(inRepository('docs/performance.svg'), drawChart(results.speed))
  }
  rewrite(inRepository('docs/performance.md'), sections)
  console.log(`\nRewrote in docs/performance.md: ${Object.keys(sections).join(', ') || 'nothing'}`)
}
