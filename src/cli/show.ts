import type { Command } from 'commander'
import { normalizeId } from '../config/ids.js'
import { ConfigInvalid } from '../errors.js'
import { requireTenant } from '../operations/operation.js'
import { examples, type Invocation } from './command.js'
import { paint, plain } from './terminal.js'

export function addShow(program: Command, { open, report }: Invocation): void {
  program
    .command('show')
    .description("show a tenant's record, with its defaults applied and its passwords hidden")
    .argument('<id>', 'the tenant')
    .option('--settings', 'show the values of its settings too, which may hold secrets')
    .addHelpText('after', examples('show acme', 'show acme --settings --json'))
    .action(async (id: string, flags: { settings?: boolean }) => {
      const record = await open(({ directory, invalid }) =>
        requireTenant(directory, id).catch((error: unknown) => {
          const flawed = invalid.find(({ tenant }) => tenant === normalizeId(id))
          throw flawed ? new ConfigInvalid(flawed.error) : error
        }),
      )
      const hidden = Object.fromEntries(Object.keys(record.settings).map((key) => [key, '***']))
      // Both forms of output hide the password of every URL.
      const tenant = { ...record, settings: flags.settings ? record.settings : hidden }
      const rows = Object.entries(tenant).flatMap(([key, value]) => rowsOf(key, value))
      const width = rows.reduce((widest, [key]) => Math.max(widest, key.length), 0)
      const lines = rows.map(([key, text]) => `${paint('dim', key.padEnd(width))}  ${text}`)
      report({ document: { ok: true, tenant }, lines })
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
