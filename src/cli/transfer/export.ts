import type { Command } from 'commander'
import { examples, type Invocation } from '../command.js'
import { count, plain } from '../terminal.js'
import { runWithProgress } from './run-with-progress.js'

export function addExport(program: Command, invocation: Invocation): void {
  program
    .command('export')
    .description("write a snapshot of a tenant's data to a folder")
    .argument('<id>', 'the tenant')
    .argument('<folder>', 'a new or empty folder')
    .addHelpText('after', examples('export acme backups/acme'))
    .action(async (id: string, folder: string) => {
      const result = await runWithProgress(invocation, (tenants, options) => tenants.export(id, folder, options))
      invocation.report({
        document: { ok: true, folder, ...result },
        lines: [plain(`Exported ${count(result.rows, 'row')} of ${id} to ${folder}.`)],
      })
    })
}
