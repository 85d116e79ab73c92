import { type Command, Option } from 'commander'
import type { TenantInput } from '../config/types.js'
import { repeated, UsageError } from './command.js'

/** The flags that say where a tenant's data lies, as commander gives them. */
export interface PlaceFlags
  extends Pick<
    TenantInput,
    | 'isolation'
    | 'connectionString'
    | 'adminConnectionString'
    | 'roleSecret'
    | 'schemaName'
    | 'tenantColumn'
    | 'tenantValue'
  > {
  sharedSchema?: string[]
  sharedTable?: string[]
}

export interface TenantFlags extends PlaceFlags, Pick<TenantInput, 'name' | 'settings' | 'status'> {
  host?: string[]
}

export function withPlaceFlags(command: Command): Command {
  return command
    .addOption(new Option('--isolation <kind>', 'how its data is kept apart').choices(['database', 'schema', 'row']))
    .option('--connection-string <url>', 'its database; a ${VAR} is stored as written')
    .option('--admin-connection-string <url>', 'the same database, as the role that migrates it')
    .option('--role-secret <secret>', 'make the user of its connection string its own role; give a ${VAR}')
    .option('--no-role-secret', 'do without the roleSecret of the defaults')
    .option('--schema-name <name>', 'its schema, under schema isolation')
    .option('--shared-schema <name>', 'a schema that it shares; may be repeated', repeated)
    .option('--shared-table <name>', 'a table that row tenants share; may be repeated', repeated)
    .option('--tenant-column <name>', 'the column that policies bind to the tenant; tenant_id by default')
    .option('--tenant-value <text>', 'what its rows hold in that column, exactly; its id by default')
}

/** The flags that describe a new tenant. */
export function withTenantFlags(command: Command): Command {
  command
    .option('--name <text>', 'a name to show')
    .option('--host <host>', 'a host of its own; may be repeated', repeated)
    .option('--settings <json>', 'its settings, as a JSON object', parseSettings)
    .addOption(new Option('--status <status>', 'its status').choices(['active', 'suspended', 'maintenance']))
  return withPlaceFlags(command)
}

/** The keys of a record that the flags stand for. */
export function keysOf({ host, sharedSchema, sharedTable, ...keys }: TenantFlags): Omit<TenantInput, 'id'> {
  return {
    ...keys,
    ...(host && { hosts: host }),
    ...(sharedSchema && { sharedSchemas: sharedSchema }),
    ...(sharedTable && { sharedTables: sharedTable }),
  }
}

/** Settings may hold secrets, so this error, unlike commander's and JSON's own, does not repeat them. */
function parseSettings(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    throw new UsageError(`--settings takes a JSON object, such as '{"plan":"pro"}'.`)
  }
}
