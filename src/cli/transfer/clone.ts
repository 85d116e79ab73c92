import type { Command } from 'commander'
import { examples, type Invocation } from '../command.js'
import { keysOf, type TenantFlags, withTenantFlags } from '../tenant-flags.js'
import { showFilled } from './import.js'
import { runWithProgress } from './run-with-progress.js'

export function addClone(program: Command, invocation: Invocation): void {
  withTenantFlags(program.command('clone'))
    .description("create a tenant, filled with another tenant's data")
    .argument('<id>', 'the tenant whose data is copied')
    .argument('<new-id>', 'the new tenant')
    .addHelpText('after', examples('clone acme acme-sandbox --name "Acme sandbox"'))
    .action(async (id: string, newId: string, flags: TenantFlags) => {
      const input = { id: newId, ...keysOf(flags) }
      const result = await runWithProgress(invocation, (tenants, options) => tenants.clone(id, input, options))
      invocation.report(showFilled(result))
    })
}
