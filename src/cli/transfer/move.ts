import type { Command } from 'commander'
import { DEFAULT_HOLD_MS } from '../../operations/transfer/move/move.js'
import type { MoveResult } from '../../operations/transfer-types.js'
import { examples, type Invocation, positiveInteger } from '../command.js'
import { UsageError } from '../exit-codes.js'
import { keysOf, type PlaceFlags, withPlaceFlags } from '../tenant-flags.js'
import { count, plain } from '../terminal.js'
import { runWithProgress } from './run-with-progress.js'

interface Flags extends PlaceFlags {
  database?: Record<string, string | null>
  hold: number
  dryRun?: boolean
}

export function addMove(program: Command, invocation: Invocation): void {
  withPlaceFlags(program.command('move'))
    .description("copy a tenant's data to another place, and switch the tenant to it")
    .argument('<id>', 'the tenant; with no new place, a move that was cut off is settled')
    .option(
      '--database <name=url>',
      'where one of its further databases is from now on; may be repeated',
      parseDatabase,
    )
    .option('--hold <ms>', 'how long requests may wait before the move is undone', positiveInteger, DEFAULT_HOLD_MS)
    .option('--dry-run', 'check the move, estimate the hold, and move nothing')
    .addHelpText(
      'after',
      examples(
        "move acme --isolation database --connection-string '${BIG_SERVER}/acme' --dry-run",
        "move acme --isolation database --connection-string '${BIG_SERVER}/acme'",
      ),
    )
    .action(async (id: string, { database, hold: holdMs, dryRun = false, ...flags }: Flags) => {
      const place = { ...keysOf(flags), databases: database }
      const result = await runWithProgress(invocation, (tenants, options) =>
        tenants.move(id, place, { ...options, holdMs, dryRun }),
      )
      invocation.report({
        document: { ok: true, dryRun, ...result },
        lines: [plain(summarise(id, result, dryRun))],
      })
    })
}

function summarise(id: string, { rows, heldMs }: MoveResult, dryRun: boolean): string {
  const seconds = `${(heldMs / 1000).toFixed(1)} s`
  if (heldMs === 0)
    return `The data of ${id} is in that place already.${dryRun ? ' Nothing was changed.' : ' It serves from there.'}`
  if (dryRun)
    return `The move would copy ${count(rows, 'row')}, and hold requests for about ${seconds}. Nothing was changed.`
  return `Moved ${id} with ${count(rows, 'row')}; requests were held for ${seconds}. The old copy is kept: "tenantry doctor" gives the command that drops it.`
}

/** A URL may hold a password, so this error, unlike commander's own, does not repeat it. */
function parseDatabase(text: string, earlier: Flags['database']): Flags['database'] {
  const [, name, url] = /^([^=:/]+)=(.*)$/s.exec(text) ?? []
  if (name === undefined) throw new UsageError('--database takes name=url, or name= to remove that database.')
  return { ...earlier, [name]: url || null }
}
