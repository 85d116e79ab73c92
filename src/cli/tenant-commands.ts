import { tenantSchema } from '../config/checks/schema.js'
import { isData } from '../config/data.js'
import { normalizeId } from '../config/ids.js'
import { ConfigInvalid, quote } from '../errors.js'
import { createOperations } from '../operations/create-operations.js'
import { requireTenant } from '../operations/operation.js'
import { databaseOf } from '../postgres/places.js'
import { type Cli, repeated, showInvalid, UsageError } from './command.js'
import { invalidTenants } from './deployment.js'
import { keysOf, type TenantFlags, withTenantFlags } from './tenant-flags.js'
import { paint, plain, table } from './terminal.js'

interface CreateFlags extends TenantFlags {
  adopt?: boolean
  markApplied?: string[]
}

interface UpdateFlags extends TenantFlags {
  limits?: string
  databases?: string
  unset?: string[]
}

const HEADINGS = ['ID', 'STATUS', 'ISOLATION', 'DATABASE', 'HOSTS', 'NAME']
const KEYS = Object.keys(tenantSchema.shape).filter((key) => key !== 'id')
const DATA = { database: 'database', schema: 'schema', row: 'rows' }

/** The commands that read the tenants' records. */
export function addReadingCommands({ command, open, done }: Cli): void {
  command('list', 'list the tenants, and where their data is', ['list', `list --json | jq -r '.tenants[].id'`]).action(
    async () => {
      const [records, invalid] = await open(
        async ({ directory }) => [await directory.list(), invalidTenants(directory)] as const,
      )
      const tenants = records.map((record) => {
        const { id, name, hosts, status, isolation, schemaName } = record
        return { id, name, hosts, status, isolation, database: databaseOf(record), schema: schemaName }
      })
      const rows = tenants.map(({ id, name, hosts, status, isolation, database, schema }) =>
        [id, status, isolation, schema ? `${database} (${schema})` : database, hosts.join(',') || '-', name].map(plain),
      )
      const lines = [...(rows.length > 0 ? table(HEADINGS, rows) : []), ...showInvalid(invalid)]
      done({ tenants, invalid }, lines.join('\n') || 'There are no tenants.')
    },
  )

  command('show', "show a tenant's record, with its defaults applied and its passwords hidden", [
    'show acme',
    'show acme --settings --json',
  ])
    .argument('<id>', 'the tenant')
    .option('--settings', 'show the values of its settings too, which may hold secrets')
    .action(async (id: string, flags: { settings?: boolean }) => {
      const record = await open(({ directory }) =>
        requireTenant(directory, id).catch((error: unknown) => {
          const flawed = invalidTenants(directory).find(({ tenant }) => tenant === normalizeId(id))
          throw flawed ? new ConfigInvalid(flawed.error) : error
        }),
      )
      const hidden = Object.fromEntries(Object.keys(record.settings).map((key) => [key, '***']))
      // Both forms of output hide the password of every URL.
      const tenant = { ...record, settings: flags.settings ? record.settings : hidden }
      const rows = Object.entries(tenant).flatMap(([key, value]) => rowsOf(key, value))
      const width = rows.reduce((widest, [key]) => Math.max(widest, key.length), 0)
      done({ tenant }, rows.map(([key, text]) => `${paint('dim', key.padEnd(width))}  ${text}`).join('\n'))
    })
}

/** The commands that add, change and remove a tenant. */
export function addChangingCommands({ command, open, done }: Cli): void {
  const update = (id: string, changes: Record<string, unknown>) =>
    open((wiring) => createOperations(wiring).tenants.update(id, changes))

  withTenantFlags(
    command('create', "make and migrate a tenant's database or schema, then let it serve", [
      `create acme --name "Acme Ltd" --host portal.acme.test --settings '{"plan":"pro"}'`,
      "create initech --isolation schema --connection-string '${DATABASE_SERVER}/shared'",
      'create globex --isolation row --tenant-column organization_id --tenant-value org_2NxQ --adopt',
    ]),
  )
    .argument('<id>', 'lower-case letters, digits, "_" and "-"')
    .option('--adopt', 'take over the data that is already there')
    .option('--mark-applied <tag>', 'with --adopt, record a migration without running it; may be repeated', repeated)
    .action(async (id: string, { adopt, markApplied, ...flags }: CreateFlags) => {
      const input = { id, ...keysOf(flags) }
      const tenant = await open((wiring) => createOperations(wiring).tenants.create(input, { adopt, markApplied }))
      done({ tenant }, `Created ${tenant.id} (${tenant.isolation} isolation).`)
    })

  const merging = 'A repeated flag replaces the whole list. JSON objects are merged, and null removes an entry.'
  const updates = [
    'update acme --name "Acme Inc" --host portal.acme.test --host acme.test',
    `update acme --settings '{"plan":"pro","trial":null}' --limits '{"connections":20}'`,
    'update acme --unset hosts',
  ]
  withTenantFlags(command('update', "change a tenant's record; it copies no data", updates, merging))
    .argument('<id>', 'the tenant')
    .option('--limits <json>', 'its limits, as a JSON object')
    .option('--databases <json>', 'its further connection strings by name, as a JSON object')
    .option('--unset <key>', 'remove a key of the record, so that its default applies; may be repeated', repeated)
    .action(async (id: string, flags: UpdateFlags) => {
      const changes = changesOf(flags)
      const tenant = await update(id, changes)
      done({ tenant }, `Updated ${tenant.id}: ${Object.keys(changes).join(', ')}.`)
    })

  command('suspend', "refuse a tenant's requests with 403, and keep its data", [
    'suspend acme',
    'suspend acme --maintenance',
  ])
    .argument('<id>', 'the tenant')
    .option('--maintenance', 'answer 503 instead, which tells clients to come back')
    .action(async (id: string, { maintenance }: { maintenance?: boolean }) => {
      const tenant = await update(id, { status: maintenance ? 'maintenance' : 'suspended' })
      done({ tenant }, `${tenant.id} is ${maintenance ? 'in maintenance' : 'suspended'}.`)
    })

  command('resume', 'let a tenant serve again', ['resume acme'])
    .argument('<id>', 'the tenant')
    .action(async (id: string) => {
      const tenant = await update(id, { status: 'active' })
      done({ tenant }, `${tenant.id} is active.`)
    })

  command('remove', 'remove a tenant; its data stays unless you say --drop', [
    'remove acme',
    'remove acme --drop --confirm acme',
  ])
    .argument('<id>', 'the tenant')
    .option('--drop', 'also drop its database, schema or rows, for good')
    .option('--confirm <id>', "the tenant's id again, which --drop needs")
    .action(async (id: string, { drop = false, confirm }: { drop?: boolean; confirm?: string }) => {
      if (confirm !== undefined && !drop) throw new UsageError('--confirm goes with --drop. Nothing was removed.')
      if (drop && (confirm === undefined || normalizeId(confirm) !== normalizeId(id))) {
        throw new UsageError(`--drop erases the data of ${quote(id)} for good. To go on, give that id to --confirm.`)
      }
      const tenant = await open((wiring) => createOperations(wiring).tenants.remove(id, { drop }))
      done(
        { tenant, dropped: drop },
        `Removed ${tenant.id}, and ${drop ? 'dropped' : 'kept'} its ${DATA[tenant.isolation]}.`,
      )
    })
}

/** An object gets a row for each of its entries, and a key with nothing in it gets none. */
function rowsOf(key: string, value: unknown): [key: string, text: string][] {
  const text = (item: unknown) => plain(typeof item === 'string' ? item : JSON.stringify(item))
  if (Array.isArray(value)) return value.length > 0 ? [[key, value.map(text).join(', ')]] : []
  if (typeof value !== 'object' || value === null) return value === undefined ? [] : [[key, text(value)]]
  return Object.entries(value)
    .filter(([, item]) => item !== undefined)
    .map(([name, item]) => [plain(`${key}.${name}`), text(item)])
}

function changesOf({ limits, databases, unset = [], ...flags }: UpdateFlags): Record<string, unknown> {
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
