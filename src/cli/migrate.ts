import { InvalidArgumentError } from 'commander'
import { createOperations } from '../operations/create-operations.js'
import type { MigrationOutcome } from '../operations/migration-types.js'
import { DETAIL } from '../operations/migrations/plan.js'
import { groupBy } from '../operations/operation.js'
import { type Cli, positiveInteger, repeated, showInvalid } from './command.js'
import { showFinding } from './doctor.js'
import { createProgressBar } from './progress-bar.js'
import { type Colour, count, paint, paragraph, plain, someOf } from './terminal.js'

interface Flags {
  tenant?: string[]
  dryRun?: boolean
  failFast?: boolean
  createDatabases?: boolean
  concurrency?: number
  lockTimeout?: number
  markApplied?: string[]
}

const SIGNALS = ['SIGINT', 'SIGTERM'] as const
const INDENT = ' '.repeat(9)

export function addMigrate({ command, open, done, wantsJson }: Cli): void {
  command('migrate', 'apply the pending migrations to every tenant', [
    'migrate',
    'migrate --dry-run',
    'migrate --tenant acme --tenant globex',
    'migrate --tenant acme --mark-applied 0007_add_slug',
  ])
    .option('-t, --tenant <id>', 'only this tenant; may be repeated', repeated)
    .option('--dry-run', 'show what is pending or would be refused, and change nothing')
    .option('--fail-fast', 'start no further target after one has failed')
    .option('--create-databases', 'create the databases that are missing')
    .option('--concurrency <n>', 'how many databases or schemas at once', positiveInteger)
    .option(
      '--lock-timeout <ms>',
      "how long to wait for a table's lock before trying again (default: 3000; 0: for ever)",
      milliseconds,
    )
    .option('--mark-applied <tag>', 'record a migration without running it; may be repeated', repeated)
    .action(async ({ tenant: tenants, lockTimeout: lockTimeoutMs, ...flags }: Flags) => {
      const {
        ok,
        targets,
        warnings,
        invalid = [],
      } = await open((wiring) => {
        const bar = wantsJson() ? undefined : createProgressBar(process.stderr)
        const options = { tenants, lockTimeoutMs, ...flags, onProgress: bar?.advance }
        bar?.start()
        return untilInterrupted((signal) => createOperations(wiring).migrate({ ...options, signal })).finally(bar?.end)
      })
      const lines = [
        ...showInvalid(invalid),
        ...warnings.map((warning) => showFinding({ severity: 'warning', ...warning })),
        ...summarise(targets, flags.dryRun === true),
      ]
      done({ ok, targets, warnings, invalid }, lines.join('\n'))
    })
}

/** The first interrupt aborts the signal. The second ends the process, which a migration is built to survive. */
async function untilInterrupted<T>(fn: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const stop = new AbortController()
  const stopListening = () => {
    for (const name of SIGNALS) process.off(name, interrupt)
  }
  function interrupt() {
    stopListening()
    stop.abort()
    process.stderr.write('\nStopping once the targets under way have finished. Press Ctrl-C again to stop at once.\n')
  }
  for (const name of SIGNALS) process.on(name, interrupt)
  return fn(stop.signal).finally(stopListening)
}

function milliseconds(value: string): number {
  if (!/^\d{1,9}$/.test(value)) throw new InvalidArgumentError('Give a whole number of milliseconds, 0 or more.')
  return Number(value)
}

/** Tenants that fared alike share a line, and failures come last, where the eye lands. */
function summarise(targets: MigrationOutcome[], dryRun: boolean): string[] {
  const having = (wanted: MigrationOutcome['status']) => targets.filter(({ status }) => status === wanted)
  const section = (label: string, colour: Colour, chosen: MigrationOutcome[], text: (of: MigrationOutcome) => string) =>
    [...groupBy(chosen, text)].map(([said, alike]) => {
      const ids = someOf(alike.flatMap(namesOf))
      return `${paint(colour, label.padEnd(8))} ${ids}: ${paragraph(said, INDENT)}`
    })
  const setUp = 'its database, schema or grants'
  const applied = targets.filter(
    ({ status, applied, marked }) => applied.length > 0 || (status === 'migrated' && !marked),
  )
  const marked = targets.filter((target) => target.marked)
  const edited = targets.filter((target) => target.edited.length > 0)
  const changed = dryRun ? 'pending' : 'migrated'
  const left = dryRun || having('pending').length === 0 ? '' : `, ${having('pending').length} not started`
  return [
    ...section('marked', 'green', marked, (target) => `${target.marked?.join(', ')} (recorded, not run)`),
    ...section('migrated', 'green', applied, (target) => target.applied.join(', ') || setUp),
    ...section('pending', 'yellow', having('pending'), ({ pending }) => pending.join(', ') || setUp),
    ...section('edited', 'yellow', edited, (target) => `${target.edited.join(', ')} (not run again)`),
    ...[...groupBy(having('failed'), causeOf).values()].map(showFailure),
    `${count(targets.length, 'target')}: ${having(changed).length} ${changed}, ${having('current').length} up to date, ${having('failed').length} failed${left}.${dryRun ? ' Nothing was changed.' : ''}`,
  ]
}

const namesOf = ({ tenants, central }: MigrationOutcome) => (central ? ['(central)'] : tenants)

/** A target's error without its detail, and without the quoted names of its own schema and database. */
function causeOf({ error = '', schema, database }: MigrationOutcome): string {
  const [cause = ''] = error.split(DETAIL)
  const general = cause.replaceAll(`database "${database.slice(database.indexOf('/') + 1)}"`, 'database "…"')
  return schema === undefined ? general : general.replaceAll(`"${schema}"`, '"…"').replaceAll(`${schema}.`, '….')
}

/** One cause, with every target that it failed, and what Postgres says about each one's data. */
function showFailure(alike: [MigrationOutcome, ...MigrationOutcome[]]): string {
  const nameOf = (target: MigrationOutcome) => someOf(namesOf(target))
  const [cause = '', ...others] = new Set(alike.map(({ error = '' }) => error.split(DETAIL)[0]))
  const details = alike.flatMap((target) => {
    const [, ...detail] = target.error?.split(DETAIL) ?? []
    return detail.length > 0 ? `\n${INDENT}${nameOf(target)}: ${plain(detail.join(DETAIL))}` : []
  })
  const said = paragraph(others.length > 0 ? causeOf(alike[0]) : cause, INDENT)
  return `${paint('red', 'failed  ')} ${alike.map(nameOf).join(', ')}: ${said}${details.join('')}`
}
