import type { Command } from 'commander'
import { requireTenant } from '../../operations/operation.js'
import { toTenant } from '../../stores/tenant.js'
import { examples, type Invocation } from '../command.js'
import { UsageError } from '../exit-codes.js'
import { runChild } from './run-child.js'
import { sessionSettings } from './session-settings.js'
import { tenantEnvironment } from './tenant-environment.js'

export function addExec(program: Command, { open, exitWith, afterDashes }: Invocation): void {
  program
    .command('exec')
    .description("run a program with DATABASE_URL and the PG variables set to a tenant's data")
    .usage('[options] <id> -- <command...>')
    .argument('<id>', 'the tenant')
    .argument('<command...>', 'the program and its arguments')
    .addHelpText(
      'after',
      examples(
        'exec acme -- psql',
        `exec acme -- psql -c 'select count(*) from notes'`,
        'exec acme -- npx drizzle-kit studio',
      ),
    )
    .action(async (id: string, [command = '', ...args]: string[]) => {
      // Without the dashes, a flag of the program, such as psql's -c, would be taken for one of ours.
      if (command === '' || afterDashes.length <= args.length) {
        throw new UsageError('Put "--" between the id and the command, as in: tenantry exec acme -- psql')
      }
      const env = await open(async (opened) => {
        const record = await requireTenant(opened.directory, id)
        const { postgres } = opened
        const own = (typeof postgres === 'function' ? postgres(toTenant(record)) : postgres) ?? {}
        return tenantEnvironment(record.connectionString, own, await sessionSettings(opened, record, own))
      })
      exitWith(await runChild(command, args, env))
    })
}
