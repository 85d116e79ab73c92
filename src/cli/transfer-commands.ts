import { readConnectionString } from '../config/connection-strings/connection-string.js'
import { normalizeId } from '../config/ids.js'
import { ConfigInvalid, quote } from '../errors.js'
import type { MoveResult, TransferOptions } from '../operations/move-types.js'
import { dropLeftover } from '../operations/transfer/leftovers/drop-leftover.js'
import { DEFAULT_HOLD_MS } from '../operations/transfer/move/move.js'
import { createTransfers } from '../operations/transfer/transfers.js'
import type { ImportResult, Transfers } from '../operations/transfer-types.js'
import type { Wiring } from '../operations/types.js'
import { type Cli, positiveInteger, repeated, UsageError } from './command.js'
import { exportAll } from './export-all.js'
import { createTransferBar } from './progress-bar.js'
import { keysOf, type PlaceFlags, type TenantFlags, withPlaceFlags, withTenantFlags } from './tenant-flags.js'
import { count, plain } from './terminal.js'

interface MoveFlags extends PlaceFlags {
  database?: Record<string, string | null>
  hold: number
  dryRun?: boolean
}

interface DropFlags {
  from: string
  confirm?: string
  connectionString?: string
}

interface SkipFlags {
  skipTable?: string[]
}

interface RestoreFlags extends SkipFlags {
  confirm?: string
  hold: number
}

const SKIP_TABLE = ['--skip-table <name>', 'a table of the export to leave out; may be repeated', repeated] as const

const SIGNALS = ['SIGINT', 'SIGTERM'] as const

/** The commands that copy a tenant's data, and that drop what a copy leaves behind. */
export function addTransferCommands(cli: Cli): void {
  const { command, open, done } = cli
  const filled = (result: ImportResult) => {
    const { tenant, rows } = result
    done({ ...result }, `Created ${tenant.id} (${tenant.isolation} isolation) with ${count(rows, 'row')}.`)
  }

  command('export', "write a snapshot of a tenant's data to a folder", [
    'export acme backups/acme',
    'export --all backups/monday',
  ])
    .usage('[options] <id> <folder> | --all <folder>')
    .argument('[id]', 'the tenant')
    .argument('[folder]', 'a new or empty folder')
    .option('--all <folder>', 'export every tenant, each to a subfolder with its id')
    .action(async (id: string | undefined, folder: string | undefined, { all }: { all?: string }) => {
      if (all && id === undefined)
        return done(...(await interruptibly(cli, (wiring, options) => exportAll(wiring, all, options))))
      if (all !== undefined || id === undefined || folder === undefined) {
        throw new UsageError('Name a tenant and a folder, or give --all and a folder.')
      }
      const result = await runWithProgress(cli, (tenants, options) => tenants.export(id, folder, options))
      done({ folder, ...result }, plain(`Exported ${count(result.rows, 'row')} of ${id} to ${folder}.`))
    })

  command('restore', "replace a tenant's data by an export", ['restore acme backups/acme --confirm acme'])
    .argument('<id>', 'the tenant')
    .argument('<folder>', 'the export')
    .option('--confirm <id>', "the tenant's id again")
    .option(...SKIP_TABLE)
    .option('--hold <ms>', 'how long requests may wait before the restore is undone', positiveInteger, DEFAULT_HOLD_MS)
    .action(async (rawId: string, folder: string, { confirm, skipTable: skipTables, hold: holdMs }: RestoreFlags) => {
      const id = confirmedId(rawId, confirm)
      const result = await runWithProgress(cli, (tenants, options) =>
        tenants.restore(id, folder, { ...options, skipTables, holdMs }),
      )
      const held = `requests were held for ${seconds(result.heldMs)}`
      done({ id, folder, ...result }, plain(`Restored ${count(result.rows, 'row')} of ${id} from ${folder}; ${held}.`))
    })

  withTenantFlags(command('import', 'create a tenant, filled from an export', ['import acme-yesterday backups/acme']))
    .argument('<id>', 'the new tenant')
    .argument('<folder>', 'the export')
    .option(...SKIP_TABLE)
    .action(async (id: string, folder: string, { skipTable: skipTables, ...flags }: TenantFlags & SkipFlags) => {
      const input = { id, ...keysOf(flags) }
      filled(
        await runWithProgress(cli, (tenants, options) => tenants.import(input, folder, { ...options, skipTables })),
      )
    })

  withTenantFlags(
    command('clone', "create a tenant, filled with another tenant's data", [
      'clone acme acme-sandbox --name "Acme sandbox"',
    ]),
  )
    .argument('<id>', 'the tenant whose data is copied')
    .argument('<new-id>', 'the new tenant')
    .action(async (id: string, newId: string, flags: TenantFlags) => {
      const input = { id: newId, ...keysOf(flags) }
      filled(await runWithProgress(cli, (tenants, options) => tenants.clone(id, input, options)))
    })

  withPlaceFlags(
    command('move', "copy a tenant's data to another place, and switch the tenant to it", [
      "move acme --isolation database --connection-string '${BIG_SERVER}/acme' --dry-run",
      "move acme --isolation database --connection-string '${BIG_SERVER}/acme'",
    ]),
  )
    .argument('<id>', 'the tenant; with no new place, a move that was cut off is settled')
    .option(
      '--database <name=url>',
      'where one of its further databases is from now on; may be repeated',
      parseDatabase,
    )
    .option('--hold <ms>', 'how long requests may wait before the move is undone', positiveInteger, DEFAULT_HOLD_MS)
    .option('--dry-run', 'check the move, estimate the copy and the pause, and move nothing')
    .action(async (id: string, { database, hold: holdMs, dryRun = false, ...flags }: MoveFlags) => {
      const place = { ...keysOf(flags), databases: database }
      const result = await runWithProgress(cli, (tenants, options) =>
        tenants.move(id, place, { ...options, holdMs, dryRun }),
      )
      done({ dryRun, ...result }, plain(summarise(id, result, dryRun)))
    })

  command('drop', "drop an old copy, or a removed tenant's data, that doctor lists", [
    'drop acme --from db.internal:5432/app_acme --confirm acme',
  ])
    .argument('<id>', 'the tenant that left the data')
    .requiredOption('--from <place>', 'where the data lies, as doctor prints it')
    .option('--confirm <id>', "the tenant's id again")
    .option('--connection-string <url>', 'that database, if no tenant uses its server any more')
    .action(async (rawId: string, { from, confirm, connectionString }: DropFlags) => {
      const id = confirmedId(rawId, confirm)
      const problem = connectionString === undefined ? undefined : readConnectionString(connectionString)
      if (typeof problem === 'string') throw new UsageError(`--connection-string ${problem}`)
      await open((wiring) => {
        if (!wiring.directory.invalid().some(({ tenant }) => tenant === id))
          return dropLeftover(wiring, id, from, connectionString)
        throw new ConfigInvalid(
          `The record of tenant "${id}" is not valid here, so it may still use that data. Mend it first.`,
        )
      })
      done({ id, from }, plain(`Dropped the data that ${id} left at ${from}.`))
    })
}

function confirmedId(rawId: string, confirm = ''): string {
  const id = normalizeId(rawId)
  if (id !== undefined && normalizeId(confirm) === id) return id
  throw new UsageError(`This erases data of ${quote(rawId)} for good. To go on, give that id to --confirm.`)
}

const runWithProgress = <T>(cli: Cli, fn: (tenants: Transfers, options: TransferOptions) => Promise<T>) =>
  interruptibly(cli, (wiring, options) => fn(createTransfers(wiring), options))

/** Runs a transfer under a progress bar. The first Ctrl-C undoes it, and a second one ends the process at once. */
function interruptibly<T>(
  { open, wantsJson }: Cli,
  fn: (wiring: Wiring, options: TransferOptions) => Promise<T>,
): Promise<T> {
  return open(async (wiring) => {
    const bar = wantsJson() ? undefined : createTransferBar(process.stderr)
    const stop = new AbortController()
    const interrupt = () => stop.abort(new Error('The command was interrupted, and what it had done was undone.'))
    for (const name of SIGNALS) process.once(name, interrupt)
    const warn = (...args: unknown[]) => {
      bar?.end()
      Reflect.apply(wiring.log.warn, wiring.log, args)
    }
    const log = { ...wiring.log, warn }
    try {
      return await fn({ ...wiring, log }, { onProgress: bar?.advance, signal: stop.signal })
    } finally {
      for (const name of SIGNALS) process.off(name, interrupt)
      bar?.end()
    }
  })
}

const seconds = (ms: number) => `${(ms / 1000).toFixed(1)} s`

function summarise(
  id: string,
  { rows, heldMs, copyMs = 0 }: MoveResult & { copyMs?: number },
  dryRun: boolean,
): string {
  if (heldMs === 0)
    return `The data of ${id} is in that place already.${dryRun ? ' Nothing was changed.' : ' It serves from there.'}`
  if (dryRun)
    return `The move would copy ${count(rows, 'row')} in about ${seconds(copyMs)} while the tenant serves, and then pause it for about ${heldMs} ms. Nothing was changed.`
  return `Moved ${id} with ${count(rows, 'row')}; requests were paused for ${heldMs} ms. The old copy is kept: "tenantry doctor" gives the command that drops it.`
}

/** A URL may hold a password, so this error, unlike commander's own, does not repeat it. */
function parseDatabase(text: string, earlier: MoveFlags['database']): MoveFlags['database'] {
  const [, name, url] = /^([^=:/]+)=(.*)$/s.exec(text) ?? []
  if (name === undefined) throw new UsageError('--database takes name=url, or name= to remove that database.')
  return { ...earlier, [name]: url || null }
}
