import { createOperations } from '../operations/create-operations.js'
import { groupBy } from '../operations/operation.js'
import type { TenantState } from '../operations/status-types.js'
import type { Cli } from './command.js'
import { EXIT, showInvalid } from './command.js'
import { invalidTenants } from './deployment.js'
import { count, paint, paragraph, plain, table } from './terminal.js'

const HEADINGS = ['ID', 'STATUS', 'ISOLATION', 'PLACE', 'MIGRATION', 'PENDING', 'SIZE']

export function addStatus({ command, open, done, exitWith }: Cli): void {
  command('status', 'show where each tenant is, how far it is migrated, and its size', [
    'status',
    `status --behind --json | jq -r '.tenants[].id'`,
  ])
    .option('--behind', "show only the tenants that have migrations pending, or that can't be read")
    .action(async ({ behind }: { behind?: boolean }) => {
      const [all, invalid] = await open(
        async (opened) => [await createOperations(opened).tenants.status(), invalidTenants(opened.directory)] as const,
      )
      const failed = all.filter(({ error }) => error !== undefined)
      const tenants = behind ? all.filter(({ pending, error }) => pending.length > 0 || error !== undefined) : all
      const causes = [...groupBy(failed, ({ error = '' }) => error)].map(
        ([error, alike]) => `${paint('red', 'failed')} ${alike.map(({ id }) => id).join(', ')}\n  ${paragraph(error)}`,
      )
      const lines = [
        ...(tenants.length > 0 ? table(HEADINGS, tenants.map(rowOf)) : []),
        ...causes,
        ...showInvalid(invalid),
      ]
      done({ tenants, ...(invalid.length > 0 && { invalid }) }, [...lines, summaryOf(all, invalid.length)].join('\n'))
      if (failed.length + invalid.length > 0) exitWith(EXIT.failed)
    })
}

function rowOf({ id, status, isolation, server, database, schema, migration, pending, bytes, error }: TenantState) {
  const place = `${server}/${database}${schema === null ? '' : ` (${schema})`}`
  const known = [migration ?? '-', String(pending.length || '-'), bytes === null ? '-' : sizeOf(bytes)]
  return [id, status, isolation, place, ...(error === undefined ? known : ['?', '?', '?'])].map(plain)
}

function summaryOf(all: readonly TenantState[], invalid: number): string {
  const unread = all.filter(({ error }) => error !== undefined).length + invalid
  const behind = all.filter(({ pending }) => pending.length > 0).length
  const total = all.length + invalid
  const parts = [
    `${total - behind - unread} current`,
    `${behind} behind`,
    ...(unread > 0 ? [`${unread} not read`] : []),
  ]
  return `${count(total, 'tenant')}: ${parts.join(', ')}.${behind > 0 ? ' Run: tenantry migrate' : ''}`
}

function sizeOf(bytes: number): string {
  const units = ['kB', 'MB', 'GB', 'TB']
  const power = Math.min(units.length, Math.max(1, Math.floor(Math.log10(bytes) / 3)))
  return `${(bytes / 1000 ** power).toFixed(power === 1 ? 0 : 1)} ${units[power - 1]}`
}
