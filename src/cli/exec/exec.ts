import { spawn } from 'node:child_process'
import { constants } from 'node:os'
import { isatty } from 'node:tty'
import { quote } from '../../errors.js'
import { requireTenant } from '../../operations/operation.js'
import { toTenant } from '../../stores/tenant.js'
import { type Cli, EXIT, NotRunnable, UsageError } from '../command.js'
import { sessionSettings } from './session-settings.js'
import { tenantEnvironment } from './tenant-environment.js'

export function addExec({ command, open, exitWith, afterDashes }: Cli): void {
  command('exec', "run a program with DATABASE_URL and the PG variables set to a tenant's data", [
    'exec acme -- psql',
    `exec acme -- psql -c 'select count(*) from notes'`,
    'exec acme -- npx drizzle-kit studio',
  ])
    .usage('[options] <id> -- <command...>')
    .argument('<id>', 'the tenant')
    .argument('<command...>', 'the program and its arguments')
    .action(async (id: string, [program = '', ...args]: string[]) => {
      // Without the dashes, a flag of the program, such as psql's -c, would be taken for one of ours.
      if (program === '' || afterDashes.length <= args.length) {
        throw new UsageError('Put "--" between the id and the command, as in: tenantry exec acme -- psql')
      }
      const env = await open(async (opened) => {
        const record = await requireTenant(opened.directory, id)
        const { postgres } = opened
        const own = (typeof postgres === 'function' ? postgres(toTenant(record)) : postgres) ?? {}
        return tenantEnvironment(record.connectionString, own, await sessionSettings(opened, record, own))
      })
      exitWith(await runChild(program, args, env))
    })
}

const SIGNALS = ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP'] as const

/** Runs a program on this process's terminal, with no shell, and gives its exit code as a shell would. */
async function runChild(program: string, args: readonly string[], env: NodeJS.ProcessEnv): Promise<number> {
  const child = spawn(program, args, { env, stdio: 'inherit' })
  const passOn = (signal: NodeJS.Signals) => {
    // A terminal sends these two to the child as well, and psql would take a second Ctrl-C for a new one.
    const isFromKeyboard = isatty(0) && (signal === 'SIGINT' || signal === 'SIGQUIT')
    if (!isFromKeyboard) child.kill(signal)
  }
  for (const signal of SIGNALS) process.on(signal, passOn)
  try {
    return await new Promise<number>((resolve, reject) => {
      child.on('exit', (code, signal) => resolve(signal ? 128 + constants.signals[signal] : (code ?? EXIT.failed)))
      child.on('error', ({ code }: NodeJS.ErrnoException) =>
        reject(new NotRunnable(`Can't run ${quote(program)} (${code}). Check that it is installed, and on the PATH.`)),
      )
    })
  } finally {
    for (const signal of SIGNALS) process.off(signal, passOn)
  }
}
