import { type Command, Option } from 'commander'
import type { TenantInput } from '../config/types.js'
import { createOperations } from '../operations/create-operations.js'
import { examples, type Invocation, repeated } from './command.js'
import { UsageError } from './exit-codes.js'

interface Flags extends Omit<TenantInput, 'id'> {
  host?: string[]
  sharedSchema?: string[]
  sharedTable?: string[]
  adopt?: boolean
}

export function addCreate(program: Command, { open, report }: Invocation): void {
  program
    .command('create')
    .description("make and migrate a tenant's database or schema, then let it serve")
    .argument('<id>', 'lower-case letters, digits, "_" and "-"')
    .option('--name <text>', 'a name to show')
    .option('--host <host>', 'a host of its own; may be repeated', repeated)
    .option('--settings <json>', 'its settings, as a JSON object', parseSettings)
    .addOption(new Option('--status <status>', 'its first status').choices(['active', 'suspended', 'maintenance']))
    .addOption(new Option('--isolation <kind>', 'how its data is kept apart').choices(['database', 'schema', 'row']))
    .option('--connection-string <url>', 'its database; a ${VAR} is stored as written')
    .option('--admin-connection-string <url>', 'the same database, as the role that migrates it')
    .option('--schema-name <name>', 'its schema, under schema isolation')
    .option('--shared-schema <name>', 'a schema that it shares; may be repeated', repeated)
    .option('--shared-table <name>', 'a table that row tenants share; may be repeated', repeated)
    .option('--tenant-column <name>', 'the column that policies bind to the tenant; tenant_id by default')
    .option('--tenant-value <text>', 'what its rows hold in that column, exactly; its id by default')
    .option('--adopt', 'take over the data that is already there')
    .addHelpText(
      'after',
      examples(
        `create acme --name "Acme Ltd" --host portal.acme.test --settings '{"plan":"pro"}'`,
        "create initech --isolation schema --connection-string '${DATABASE_SERVER}/shared'",
        'create globex --isolation row --tenant-column organization_id --tenant-value org_2NxQ --adopt',
      ),
    )
    .action(async (id: string, { host, sharedSchema, sharedTable, adopt, ...keys }: Flags) => {
      const input = {
        id,
        ...keys,
        ...(host && { hosts: host }),
        ...(sharedSchema && { sharedSchemas: sharedSchema }),
        ...(sharedTable && { sharedTables: sharedTable }),
      }
      const tenant = await open((wiring) => createOperations(wiring).tenants.create(input, { adopt }))
      report({ document: { ok: true, tenant }, lines: [`Created ${tenant.id} (${tenant.isolation} isolation).`] })
    })
}

/** Settings may hold secrets, so this error, unlike commander's and JSON's own, does not repeat them. */
function parseSettings(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    throw new UsageError(`--settings takes a JSON object, such as '{"plan":"pro"}'.`)
  }
}
