import type { Command } from 'commander'
import { createOperations, type MigrationOutcome } from '../operations/create-operations.js'
import { groupBy } from '../operations/places/migration-target.js'
import { examples, type Invocation, positiveInteger, repeated, showInvalid } from './command.js'
import { showFinding } from './doctor.js'
import { createProgressBar } from './progress-bar.js'
import { type Colour, count, paint, paragraph, someOf } from './terminal.js'

interface Flags {
  tenant?: string[]
  dryRun?: boolean
  createDatabases?: boolean
  concurrency?: number
}

export function addMigrate(program: Command, { open, report, wantsJson }: Invocation): void {
  program
    .command('migrate')
    .description('apply the pending migrations to every tenant')
    .option('-t, --tenant <id>', 'only this tenant; may be repeated', repeated)
    .option('--dry-run', 'show what is pending or would be refused, and change nothing')
    .option('--create-databases', 'create the databases that are missing')
    .option('--concurrency <n>', 'how many databases or schemas at once', positiveInteger)
    .addHelpText('after', examples('migrate', 'migrate --dry-run', 'migrate --tenant acme --tenant globex'))
    .action(async ({ tenant: tenants, ...flags }: Flags) => {
      const { ok, targets, warnings, invalid } = await open(async (wiring) => {
        const bar = wantsJson() ? undefined : createProgressBar(process.stderr)
        bar?.start()
        try {
          const result = await createOperations(wiring).migrate({ tenants, ...flags, onProgress: bar?.advance })
          return { ...result, invalid: tenants ? [] : wiring.invalid }
        } finally {
          bar?.end()
        }
      })
      report({
        document: { ok: ok && invalid.length === 0, targets, warnings, invalid },
        lines: [
          ...showInvalid(invalid),
          ...warnings.map((warning) => showFinding({ severity: 'warning', ...warning })),
          ...summarise(targets, flags.dryRun === true),
        ],
      })
    })
}

/** Tenants that fared alike share a line, and failures come last, where the eye lands. */
function summarise(targets: MigrationOutcome[], dryRun: boolean): string[] {
  const having = (wanted: MigrationOutcome['status']) => targets.filter(({ status }) => status === wanted)
  const section = (label: string, colour: Colour, chosen: MigrationOutcome[], text: (of: MigrationOutcome) => string) =>
    [...groupBy(chosen, text)].map(([said, alike]) => {
      const ids = someOf(alike.flatMap(({ tenants }) => tenants))
      return `${paint(colour, label.padEnd(8))} ${ids}: ${paragraph(said, ' '.repeat(9))}`
    })
  const setUp = 'its database, schema or grants'
  const applied = targets.filter((target) => target.status === 'migrated' || target.applied.length > 0)
  const edited = targets.filter((target) => target.edited.length > 0)
  const changed = dryRun ? 'pending' : 'migrated'
  return [
    ...section('migrated', 'green', applied, (target) => target.applied.join(', ') || setUp),
    ...section('pending', 'yellow', having('pending'), ({ pending }) => pending.join(', ') || setUp),
    ...section('edited', 'yellow', edited, (target) => `${target.edited.join(', ')} (not run again)`),
    ...section('failed', 'red', having('failed'), ({ error }) => error ?? ''),
    `${count(targets.length, 'target')}: ${having(changed).length} ${changed}, ${having('current').length} up to date, ${having('failed').length} failed.${dryRun ? ' Nothing was changed.' : ''}`,
  ]
}
