import type { Command } from 'commander'
import { createOperations } from '../operations/create-operations.js'
import { examples, type Invocation } from './command.js'

export function addResume(program: Command, { open, report }: Invocation): void {
  program
    .command('resume')
    .description('let a tenant serve again')
    .argument('<id>', 'the tenant')
    .addHelpText('after', examples('resume acme'))
    .action(async (id: string) => {
      const tenant = await open((wiring) => createOperations(wiring).tenants.update(id, { status: 'active' }))
      report({ document: { ok: true, tenant }, lines: [`${tenant.id} is active.`] })
    })
}
