import { Command } from 'commander'
import { oneOrMoreOf, positive } from '../support/arguments.js'
import { breakages } from './breakages.js'
import { CAP } from './deployment.js'
import { soakMoves } from './moves/soak-moves.js'
import { soak } from './soak.js'

const names = Object.keys(breakages)
const options = new Command('npm run soak --')
  .description(
    'Loads mixed tenants while things fail around them, then checks that nothing crossed, was lost or leaked.',
  )
  .option('--requests <count>', 'how many to send (default: 30000, or 3000 with --break)', positive())
  .option('--clients <count>', 'how many send at once in a surge; a quarter do between surges', positive(), 24)
  .option('--moves <count>', 'how many moves to make (default: 24, or 5 with --break)', positive())
  .option('--only <parts>', 'run only "faults" or "moves"', oneOrMoreOf(['faults', 'moves']))
  .option('--seed <seed>', 'fixes the requests and the order of the faults', '1')
  .option(
    '--minutes <minutes>',
    'give up after this long (default: 2, plus 1 for each 5000 requests)',
    positive({ whole: false }),
  )
  .option('--break [names]', `soak broken copies, and pass if each is caught: ${names.join(', ')}`, oneOrMoreOf(names))
  .parse()
  .opts()

const requests = options.requests ?? (options.break ? 3000 : 30_000)
const tally = (counts) =>
  Object.entries(counts)
    .sort((a, b) => b[1] - a[1])
    .map(([name, count]) => `${name}: ${count}`)
    .join(', ')

async function runFaults(breakage) {
  const started = Date.now()
  const seconds = () => Math.round((Date.now() - started) / 1000)
  const result = await soak({
    requests,
    clients: options.clients,
    seed: options.seed,
    minutes: options.minutes ?? 2 + requests / 5000,
    breakage,
    onProgress: ({ sent }, heap, findings) =>
      console.log(
        `${seconds()} s: ${sent} requests, heap ${(heap / 2 ** 20).toFixed(1)} MB, failed checks: ${Object.keys(findings).join(', ') || 'none'}`,
      ),
  })
  console.log(
    `${result.sent} requests in ${seconds()} s with seed ${options.seed}; ${result.acknowledged} writes acknowledged`,
  )
  console.log(`Responses    ${tally(result.outcomes)}`)
  console.log(`Faults       ${tally(result.faults)}`)
  console.log(`Connections  ${result.opened} opened, at most ${result.mostConnections} at once, under a cap of ${CAP}`)
  return failedChecks(result)
}

async function runMoves(breakage) {
  const moves = options.moves ?? (options.break ? 5 : 24)
  const result = await soakMoves({ moves, clients: Math.ceil(options.clients / 2), seed: options.seed, breakage })
  console.log(`${result.sent} requests during ${moves} moves; ${result.acknowledged} writes acknowledged`)
  console.log(`Responses    ${tally(result.outcomes)}`)
  console.log(`Moves        ${tally(result.moves)}`)
  console.log(`Held         ${Math.min(...result.heldMs)} to ${Math.max(...result.heldMs)} ms`)
  return failedChecks(result)
}

function failedChecks(result) {
  for (const [check, { count, examples }] of Object.entries(result.findings)) {
    console.log(`Check "${check}" failed ${count} times:\n${examples.map((example) => `  ${example}`).join('\n')}`)
  }
  return Object.keys(result.findings)
}

const parts = { faults: runFaults, moves: runMoves }

if (options.break) {
  for (const name of options.break === true ? names : options.break) {
    const { description, caughtBy, during = 'faults' } = breakages[name]
    console.log(`\nWith a copy that ${description}:`)
    const caught = (await parts[during](name)).includes(caughtBy)
    console.log(caught ? `Caught by "${caughtBy}".` : `NOT CAUGHT by "${caughtBy}".`)
    if (!caught) process.exitCode = 1
  }
} else {
  for (const part of options.only ?? Object.keys(parts)) if ((await parts[part]()).length > 0) process.exitCode = 1
  if (!process.exitCode) console.log('Every check passed.')
}
