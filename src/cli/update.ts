import type { Command } from 'commander'
import { tenantSchema } from '../config/checks/schema.js'
import { isData } from '../config/data.js'
import { quote } from '../errors.js'
import { createOperations } from '../operations/create-operations.js'
import { examples, type Invocation, repeated } from './command.js'
import { UsageError } from './exit-codes.js'
import { keysOf, type TenantFlags, withTenantFlags } from './tenant-flags.js'

const KEYS = Object.keys(tenantSchema.shape).filter((key) => key !== 'id')

interface Flags extends TenantFlags {
  limits?: string
  databases?: string
  unset?: string[]
}

export function addUpdate(program: Command, { open, report }: Invocation): void {
  withTenantFlags(program.command('update'))
    .description("change a tenant's record; it copies no data")
    .argument('<id>', 'the tenant')
    .option('--limits <json>', 'its limits, as a JSON object')
    .option('--databases <json>', 'its further connection strings by name, as a JSON object')
    .option('--unset <key>', 'remove a key of the record, so that its default applies; may be repeated', repeated)
    .addHelpText(
      'after',
      '\nA repeated flag replaces the whole list. JSON objects are merged, and null removes an entry.',
    )
    .addHelpText(
      'after',
      examples(
        'update acme --name "Acme Inc" --host portal.acme.test --host acme.test',
        `update acme --settings '{"plan":"pro","trial":null}' --limits '{"connections":20}'`,
        'update acme --unset hosts',
      ),
    )
    .action(async (id: string, flags: Flags) => {
      const changes = changesOf(flags)
      const tenant = await open((wiring) => createOperations(wiring).tenants.update(id, changes))
      report({ document: { ok: true, tenant }, lines: [`Updated ${tenant.id}: ${Object.keys(changes).join(', ')}.`] })
    })
}

function changesOf({ limits, databases, unset = [], ...flags }: Flags): Record<string, unknown> {
  const changes: Record<string, unknown> = {
    ...keysOf(flags),
    ...(limits !== undefined && { limits: parseObject('--limits', limits) }),
    ...(databases !== undefined && { databases: parseObject('--databases', databases) }),
  }
  for (const key of new Set(unset)) {
    if (!KEYS.includes(key)) throw new UsageError(`--unset takes one of ${KEYS.join(', ')}, but not ${quote(key)}.`)
    if (key in changes) throw new UsageError(`"${key}" is both set and unset. Keep one of the two.`)
    changes[key] = null
  }
  if (Object.keys(changes).length > 0) return changes
  throw new UsageError('There is nothing to change. Give a flag such as --name, --host or --settings.')
}

/** The text may hold a password, so the error does not repeat it. */
function parseObject(flag: string, text: string): object {
  try {
    const value: unknown = JSON.parse(text)
    if (isData(value)) return value
  } catch {}
  throw new UsageError(`${flag} takes a JSON object, such as '{"name":"value"}'.`)
}
