import type { Command } from 'commander'
import { normalizeId } from '../config/ids.js'
import { quote } from '../errors.js'
import { createOperations } from '../operations/create-operations.js'
import { examples, type Invocation } from './command.js'
import { UsageError } from './exit-codes.js'

const DATA = { database: 'database', schema: 'schema', row: 'rows' }

export function addRemove(program: Command, { open, report }: Invocation): void {
  program
    .command('remove')
    .description('remove a tenant; its data stays unless you say --drop')
    .argument('<id>', 'the tenant')
    .option('--drop', 'also drop its database, schema or rows, for good')
    .option('--confirm <id>', "the tenant's id again, which --drop needs")
    .addHelpText('after', examples('remove acme', 'remove acme --drop --confirm acme'))
    .action(async (id: string, { drop = false, confirm }: { drop?: boolean; confirm?: string }) => {
      if (confirm !== undefined && !drop) throw new UsageError('--confirm goes with --drop. Nothing was removed.')
      if (drop && (confirm === undefined || normalizeId(confirm) !== normalizeId(id))) {
        throw new UsageError(`--drop erases the data of ${quote(id)} for good. To go on, give that id to --confirm.`)
      }
      const tenant = await open((wiring) => createOperations(wiring).tenants.remove(id, { drop }))
      report({
        document: { ok: true, tenant, dropped: drop },
        lines: [`Removed ${tenant.id}, and ${drop ? 'dropped' : 'kept'} its ${DATA[tenant.isolation]}.`],
      })
    })
}
