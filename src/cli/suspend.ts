import type { Command } from 'commander'
import { createOperations } from '../operations/create-operations.js'
import { examples, type Invocation } from './command.js'

export function addSuspend(program: Command, { open, report }: Invocation): void {
  program
    .command('suspend')
    .description("refuse a tenant's requests with 403, and keep its data")
    .argument('<id>', 'the tenant')
    .option('--maintenance', 'answer 503 instead, which tells clients to come back')
    .addHelpText('after', examples('suspend acme', 'suspend acme --maintenance'))
    .action(async (id: string, { maintenance }: { maintenance?: boolean }) => {
      const status = maintenance ? 'maintenance' : 'suspended'
      const tenant = await open((wiring) => createOperations(wiring).tenants.update(id, { status }))
      report({ document: { ok: true, tenant }, lines: [`${tenant.id} is ${maintenance ? 'in maintenance' : status}.`] })
    })
}
