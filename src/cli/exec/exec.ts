import { spawn } from 'node:child_process'
import { constants } from 'node:os'
import { pipeline } from 'node:stream/promises'
import { isatty } from 'node:tty'
import { quote } from '../../errors.js'
import { groupBy, requireTenant } from '../../operations/operation.js'
import { explain } from '../../postgres/sqlstates.js'
import { type Cli, EXIT, NotRunnable, UsageError } from '../command.js'
import { invalidTenants, type OpenDeployment } from '../deployment.js'
import { count, paint, paragraph } from '../terminal.js'
import { environmentOf } from './session-settings.js'

interface Program {
  name: string
  args: readonly string[]
  asAdmin: boolean
}

/** `exitCode` is null if the program was not run, and `error` then says why. */
interface Run {
  id: string
  exitCode: number | null
  error?: string
}

export function addExec({ command, open, done, wantsJson, exitWith, afterDashes }: Cli): void {
  command('exec', "run a program with DATABASE_URL and the PG variables set to a tenant's data", [
    'exec acme -- psql',
    'exec acme -- npx drizzle-kit studio',
    `exec --all -- psql -c 'select count(*) from notes'`,
    `exec --all --admin -- psql -c 'analyze notes'`,
  ])
    .usage('[options] <id> -- <command...>')
    .argument('[id]', 'the tenant')
    .argument('[command...]', 'the program and its arguments')
    .option('--all', 'run it for each tenant in turn, in the place of an id')
    .option('--admin', 'connect as the role that owns the tables')
    .action(async (id: string | undefined, rest: string[], { all = false, admin = false }) => {
      // Without the dashes, a flag of the program, such as psql's -c, would be taken for one of ours.
      const [name = '', ...args] = afterDashes
      const ids = 1 + rest.length - afterDashes.length
      if (id === undefined || name === '' || ids !== (all ? 0 : 1)) {
        throw new UsageError('Put "--" between the id, or --all, and the command, as in: tenantry exec acme -- psql')
      }
      const program = { name, args, asAdmin: admin }
      if (!all) {
        const env = await open(async (opened) =>
          environmentOf(opened, await requireTenant(opened.directory, id), admin),
        )
        return exitWith((await runChild(program, env)).exitCode)
      }
      const tenants = await open((opened) => runForAll(opened, program, wantsJson()))
      const ok = tenants.every(({ exitCode }) => exitCode === 0)
      if (wantsJson()) return done({ ok, tenants }, '')
      // The standard output is the program's alone.
      process.stderr.write(`${summaryOf(tenants)}\n`)
      exitWith(ok ? EXIT.ok : EXIT.failed)
    })
}

async function runForAll(opened: OpenDeployment, program: Program, keepsOutputFree: boolean): Promise<Run[]> {
  const { directory } = opened
  const runs = invalidTenants(directory).map(({ tenant, error }): Run => ({ id: tenant, exitCode: null, error }))
  const ids = (await directory.list()).map(({ id }) => id)
  const input = isatty(0) ? undefined : replayed(process.stdin)
  let isStopped = false
  try {
    for (const [index, id] of ids.entries()) {
      if (isStopped) {
        runs.push({ id, exitCode: null, error: 'The command was stopped before it got there.' })
        continue
      }
      process.stderr.write(`${paint('dim', `[${index + 1}/${ids.length}] ${id}`, process.stderr)}\n`)
      try {
        // The runs so far may have taken long, and the tenant may have been moved meanwhile.
        await directory.reload()
        const env = await environmentOf(opened, await requireTenant(directory, id), program.asAdmin)
        const { exitCode, wasSignalled } = await runChild(program, env, { input: input?.(), keepsOutputFree })
        isStopped = wasSignalled
        runs.push({ id, exitCode })
      } catch (error) {
        if (error instanceof NotRunnable) throw error
        runs.push({ id, exitCode: null, error: explain(error) })
      }
    }
  } finally {
    if (input) process.stdin.destroy()
  }
  return runs
}

/** Gives each reader all of `source`. Otherwise the first program would take a piped script, and the rest run nothing. */
function replayed(source: AsyncIterable<Buffer>): () => AsyncIterable<Buffer> {
  const chunks: Promise<IteratorResult<Buffer>>[] = []
  const reader = source[Symbol.asyncIterator]()
  return async function* () {
    for (let index = 0; ; index++) {
      chunks[index] ??= reader.next()
      const chunk = await chunks[index]
      if (!chunk || chunk.done) return
      yield chunk.value
    }
  }
}

function summaryOf(runs: readonly Run[]): string {
  const failed = runs.filter(({ exitCode }) => exitCode !== 0)
  const causes = groupBy(failed, ({ exitCode, error }) => error ?? `The program exited with ${exitCode}.`)
  const lines = [...causes].map(([cause, alike]) => {
    return `${paint('red', 'failed', process.stderr)} ${paragraph(`${alike.map(({ id }) => id).join(', ')}\n${cause}`)}`
  })
  return [
    ...lines,
    `${count(runs.length, 'tenant')}: ${runs.length - failed.length} done, ${failed.length} failed.`,
  ].join('\n')
}

const SIGNALS = ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP'] as const

interface Streams {
  /** In the place of this process's own. */
  input?: AsyncIterable<Buffer> | undefined
  /** Sends the program's output to the standard error. */
  keepsOutputFree?: boolean
}

/** Runs a program on this process's terminal, with no shell, and gives its exit code as a shell would. */
async function runChild({ name, args }: Program, env: NodeJS.ProcessEnv, { input, keepsOutputFree }: Streams = {}) {
  const child = spawn(name, args, { env, stdio: [input ? 'pipe' : 0, keepsOutputFree ? 2 : 1, 2] })
  // A program need not read its input.
  if (input && child.stdin) pipeline(input, child.stdin).catch(() => {})
  let wasSignalled = false
  const passOn = (signal: NodeJS.Signals) => {
    wasSignalled = true
    // A terminal sends these two to the child as well, and psql would take a second Ctrl-C for a new one.
    const isFromKeyboard = isatty(0) && (signal === 'SIGINT' || signal === 'SIGQUIT')
    if (!isFromKeyboard) child.kill(signal)
  }
  for (const signal of SIGNALS) process.on(signal, passOn)
  try {
    const exitCode = await new Promise<number>((resolve, reject) => {
      child.on('exit', (code, signal) => resolve(signal ? 128 + constants.signals[signal] : (code ?? EXIT.failed)))
      child.on('error', ({ code }: NodeJS.ErrnoException) =>
        reject(new NotRunnable(`Can't run ${quote(name)} (${code}). Check that it is installed, and on the PATH.`)),
      )
    })
    return { exitCode, wasSignalled }
  } finally {
    for (const signal of SIGNALS) process.off(signal, passOn)
  }
}
