import type { Command } from 'commander'
import { databaseOf } from '../postgres/places.js'
import { examples, type Invocation, showInvalid } from './command.js'
import { paint, plain } from './terminal.js'

const HEADINGS = ['ID', 'STATUS', 'ISOLATION', 'DATABASE', 'HOSTS', 'NAME']

export function addList(program: Command, { open, report }: Invocation): void {
  program
    .command('list')
    .description('list the tenants, and where their data is')
    .addHelpText('after', examples('list', `list --json | jq -r '.tenants[].id'`))
    .action(async () => {
      const { records, invalid } = await open(async ({ directory, invalid }) => ({
        records: await directory.list(),
        invalid,
      }))
      const tenants = records.map((record) => {
        const { id, name, hosts, status, isolation, schemaName } = record
        return { id, name, hosts, status, isolation, database: databaseOf(record), schema: schemaName }
      })
      const rows = tenants.map(({ id, name, hosts, status, isolation, database, schema }) =>
        [id, status, isolation, schema ? `${database} (${schema})` : database, hosts.join(',') || '-', name].map(plain),
      )
      const lines = [...(rows.length > 0 ? table(rows) : []), ...showInvalid(invalid)]
      report({ document: { ok: true, tenants, invalid }, lines: lines.length > 0 ? lines : ['There are no tenants.'] })
    })
}

function table(rows: readonly string[][]): string[] {
  const widths = HEADINGS.map((heading, column) =>
    rows.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), heading.length),
  )
  const line = (row: readonly string[]) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join('  ')
      .trimEnd()
  return [paint('dim', line(HEADINGS)), ...rows.map(line)]
}
