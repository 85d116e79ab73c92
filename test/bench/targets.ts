import { manyTablesVerdicts } from './many-tables.js'
import { migrationGrowthVerdicts } from './migration-growth.js'
import { streamsVerdicts } from './streams.js'
import { transferVerdicts } from './transfer/measure-transfer.js'

const line = (what, value, isMet, target) => `${isMet ? 'met   ' : 'MISSED'}  ${what}: ${value.toFixed(2)}, ${target}`
const atMost = (what, value, most) => line(what, value, value <= most, `at most ${most}`)
const atLeast = (what, value, least) => line(what, value, value >= least, `at least ${least}`)

/** The project's own targets, for whoever runs the benchmark. They are printed, and never written to the docs. */
export function verdicts({ speed, import: ways = [], signup = [], growth, memory, transfer, ...parts }) {
  const lines = []
  for (const { label, target, leastThroughput, rival, results } of speed) {
    const { ratio, throughputRatio } = results.find(({ ours }) => ours) ?? {}
    if (ratio && target) lines.push(atMost(`${label}, CPU`, ratio.median, target))
    if (ratio && leastThroughput) lines.push(atLeast(`${label}, throughput`, throughputRatio.median, leastThroughput))
    const other = results.find(({ name }) => name === rival)
    if (ratio && other?.ratio)
      lines.push(atMost(`${label}, CPU against ${other.label}`, ratio.median / other.ratio.median, 1))
  }
  for (const { way, ratio } of ways) lines.push(atMost(`Loading with ${way}, times Fastify's CPU`, ratio.median, 1))
  for (const { isolation, create, clone } of signup) {
    lines.push(atMost(`Connections of a create, ${isolation} isolation`, create.connections.max, 4))
    lines.push(atMost(`Connections of a clone, ${isolation} isolation`, clone.connections.max, 8))
  }
  if (growth) {
    const times = (key) => growth[1][key].median / growth[0][key].median
    lines.push(atMost('Start-up with ten times the tenants, times', times('startMs'), 15))
    lines.push(atMost('Reload with ten times the tenants, times', times('reloadMs'), 15))
    lines.push(atMost('Longest pause in a reload, in parses', growth[1].stall.median, 3))
    lines.push(atMost('The same when defaults change', growth[1].defaultsStall.median, 3))
  }
  if (memory) {
    lines.push(atMost('An idle tenant, KB', memory.idle / 1024, 1))
    lines.push(atMost('An active tenant, KB', memory.active / 1024, 16))
    lines.push(atMost('Heap after churn, times the heap before', memory.churn.after / memory.churn.before, 1.05))
  }
  if (transfer) lines.push(...transferVerdicts(transfer))
  if (parts.migrations) lines.push(...migrationGrowthVerdicts(parts.migrations))
  if (parts.tables) lines.push(...manyTablesVerdicts(parts.tables))
  if (parts.streams) lines.push(...streamsVerdicts(parts.streams))
  return lines
}
