import { InvalidArgumentError } from 'commander'
import { createOperations } from '../operations/create-operations.js'
import type { MigrationOutcome } from '../operations/migration-types.js'
import { groupBy } from '../operations/operation.js'
import { type Cli, positiveInteger, repeated, showInvalid } from './command.js'
import { showFinding } from './doctor.js'
import { createProgressBar } from './progress-bar.js'
import { type Colour, count, paint, paragraph, someOf } from './terminal.js'

interface Flags {
  tenant?: string[]
  dryRun?: boolean
  createDatabases?: boolean
  concurrency?: number
  lockTimeout?: number
  markApplied?: string[]
}

export function addMigrate({ command, open, done, wantsJson }: Cli): void {
  command('migrate', 'apply the pending migrations to every tenant', [
    'migrate',
    'migrate --dry-run',
    'migrate --tenant acme --tenant globex',
    'migrate --tenant acme --mark-applied 0007_add_slug',
  ])
    .option('-t, --tenant <id>', 'only this tenant; may be repeated', repeated)
    .option('--dry-run', 'show what is pending or would be refused, and change nothing')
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
        return createOperations(wiring).migrate(options).finally(bar?.end)
      })
      const lines = [
        ...showInvalid(invalid),
        ...warnings.map((warning) => showFinding({ severity: 'warning', ...warning })),
        ...summarise(targets, flags.dryRun === true),
      ]
      done({ ok, targets, warnings, invalid }, lines.join('\n'))
    })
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
      const ids = someOf(alike.flatMap(({ tenants, central }) => (central ? '(central)' : tenants)))
      return `${paint(colour, label.padEnd(8))} ${ids}: ${paragraph(said, ' '.repeat(9))}`
    })
  const setUp = 'its database, schema or grants'
  const applied = targets.filter(
    ({ status, applied, marked }) => applied.length > 0 || (status === 'migrated' && !marked),
  )
  const marked = targets.filter((target) => target.marked)
  const edited = targets.filter((target) => target.edited.length > 0)
  const changed = dryRun ? 'pending' : 'migrated'
  return [
    ...section('marked', 'green', marked, (target) => `${target.marked?.join(', ')} (recorded, not run)`),
    ...section('migrated', 'green', applied, (target) => target.applied.join(', ') || setUp),
    ...section('pending', 'yellow', having('pending'), ({ pending }) => pending.join(', ') || setUp),
    ...section('edited', 'yellow', edited, (target) => `${target.edited.join(', ')} (not run again)`),
    ...section('failed', 'red', having('failed'), ({ error }) => error ?? ''),
    `${count(targets.length, 'target')}: ${having(changed).length} ${changed}, ${having('current').length} up to date, ${having('failed').length} failed.${dryRun ? ' Nothing was changed.' : ''}`,
  ]
}
