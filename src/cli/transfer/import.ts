import type { Command } from 'commander'
import type { ImportResult } from '../../operations/transfer-types.js'
import { examples, type Invocation, type Result } from '../command.js'
import { keysOf, type TenantFlags, withTenantFlags } from '../tenant-flags.js'
import { count } from '../terminal.js'
import { runWithProgress } from './run-with-progress.js'

export function addImport(program: Command, invocation: Invocation): void {
  withTenantFlags(program.command('import'))
    .description('create a tenant, filled from an export')
    .argument('<id>', 'the new tenant')
    .argument('<folder>', 'the export')
    .addHelpText('after', examples('import acme-yesterday backups/acme'))
    .action(async (id: string, folder: string, flags: TenantFlags) => {
      const input = { id, ...keysOf(flags) }
      const result = await runWithProgress(invocation, (tenants, options) => tenants.import(input, folder, options))
      invocation.report(showFilled(result))
    })
}

export function showFilled(result: ImportResult): Result {
  const { tenant, rows } = result
  return {
    document: { ok: true, ...result },
    lines: [`Created ${tenant.id} (${tenant.isolation} isolation) with ${count(rows, 'row')}.`],
  }
}
