import type { Command } from 'commander'
import { readConnectionString } from '../../config/connection-strings/connection-string.js'
import { normalizeId } from '../../config/ids.js'
import { ConfigInvalid, quote } from '../../errors.js'
import { dropLeftover } from '../../operations/transfer/leftovers/drop-leftover.js'
import { examples, type Invocation } from '../command.js'
import { UsageError } from '../exit-codes.js'
import { plain } from '../terminal.js'

interface Flags {
  from: string
  confirm?: string
  connectionString?: string
}

export function addDrop(program: Command, { open, report }: Invocation): void {
  program
    .command('drop')
    .description("drop an old copy, or a removed tenant's data, that doctor lists")
    .argument('<id>', 'the tenant that left the data')
    .requiredOption('--from <place>', 'where the data lies, as doctor prints it')
    .option('--confirm <id>', "the tenant's id again")
    .option('--connection-string <url>', 'that database, if no tenant uses its server any more')
    .addHelpText('after', examples('drop acme --from db.internal:5432/app_acme --confirm acme'))
    .action(async (rawId: string, { from, confirm = '', connectionString }: Flags) => {
      const id = normalizeId(rawId)
      if (id === undefined || normalizeId(confirm) !== id) {
        throw new UsageError(`This erases data of ${quote(rawId)} for good. To go on, give that id to --confirm.`)
      }
      const problem = connectionString === undefined ? undefined : readConnectionString(connectionString)
      if (typeof problem === 'string') throw new UsageError(`--connection-string ${problem}`)
      await open((wiring) => {
        if (!wiring.invalid.some(({ tenant }) => tenant === id)) return dropLeftover(wiring, id, from, connectionString)
        throw new ConfigInvalid(
          `The record of tenant "${id}" is not valid here, so it may still use that data. Mend it first.`,
        )
      })
      report({ document: { ok: true, id, from }, lines: [plain(`Dropped the data that ${id} left at ${from}.`)] })
    })
}
