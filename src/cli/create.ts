import type { Command } from 'commander'
import { createOperations } from '../operations/create-operations.js'
import { examples, type Invocation, repeated } from './command.js'
import { keysOf, type TenantFlags, withTenantFlags } from './tenant-flags.js'

interface Flags extends TenantFlags {
  adopt?: boolean
  markApplied?: string[]
}

export function addCreate(program: Command, { open, report }: Invocation): void {
  withTenantFlags(program.command('create'))
    .description("make and migrate a tenant's database or schema, then let it serve")
    .argument('<id>', 'lower-case letters, digits, "_" and "-"')
    .option('--adopt', 'take over the data that is already there')
    .option('--mark-applied <tag>', 'with --adopt, record a migration without running it; may be repeated', repeated)
    .addHelpText(
      'after',
      examples(
        `create acme --name "Acme Ltd" --host portal.acme.test --settings '{"plan":"pro"}'`,
        "create initech --isolation schema --connection-string '${DATABASE_SERVER}/shared'",
        'create globex --isolation row --tenant-column organization_id --tenant-value org_2NxQ --adopt',
      ),
    )
    .action(async (id: string, { adopt, markApplied, ...flags }: Flags) => {
      const tenant = await open((wiring) =>
        createOperations(wiring).tenants.create({ id, ...keysOf(flags) }, { adopt, markApplied }),
      )
      report({ document: { ok: true, tenant }, lines: [`Created ${tenant.id} (${tenant.isolation} isolation).`] })
    })
}
