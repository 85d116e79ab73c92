import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import util from 'node:util'
import { Command, CommanderError, Option } from 'commander'
import { isOwnError, quote } from '../errors.js'
import { explain } from '../postgres/sqlstates.js'
import { type Cli, EXIT, NotRunnable, repeated, UsageError } from './command.js'
import { withDeployment } from './deployment.js'
import { addDoctor } from './doctor.js'
import { addExec } from './exec/exec.js'
import { loadApp } from './load-app.js'
import { addMigrate } from './migrate.js'
import { addStatus } from './status.js'
import { addChangingCommands, addReadingCommands } from './tenant-commands.js'
import { json, paint, paragraph } from './terminal.js'
import { addTransferCommands } from './transfer-commands.js'

const showExamples = (lines: string[]) => `\nExamples:\n${lines.map((line) => `  tenantry ${line}`).join('\n')}`

const AFTER_HELP = `${showExamples([
  'create acme --name "Acme Ltd" --host portal.acme.test',
  'migrate --dry-run',
  'exec acme -- psql',
  'doctor --config deploy/tenants.json --env-file .env',
])}

Exit codes:
  0  done
  1  a migration, a check or the command failed
  2  wrong arguments
  3  the configuration or the change is not valid
  4  no such tenant`

/** Runs the command that `args` name, and gives the exit code. */
export async function run(args: readonly string[]): Promise<number> {
  const { version } = createRequire(import.meta.url)('../../package.json')
  const program = new Command('tenantry')
    .description('Lists, creates, migrates and checks the tenants of a fastify-tenantry deployment.')
    .version(version)
    .option('-c, --config <path>', 'the tenants file', 'tenants.json')
    .addOption(new Option('--app <module>', 'use the tenancy that this module exports').conflicts('config'))
    .option('--env-file <path>', 'read variables from a file; may be repeated', repeated)
    .option('--json', 'print one JSON document, for errors too')
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: () => {} })
    .addHelpText('after', AFTER_HELP)
    .exitOverride()

  let code: number = EXIT.ok
  const ownArgs = args.includes('--') ? args.slice(0, args.indexOf('--')) : args
  // Arguments that can't be parsed still get their error in the form that was asked for.
  const wantsJson = () => program.opts().json === true || ownArgs.includes('--json')
  let createsCatalog = false
  program.hook('preAction', (_, command) => {
    const { createDatabases, dryRun } = command.opts()
    createsCatalog = createDatabases === true && dryRun !== true
  })
  const cli: Cli = {
    command: (name, description, examples, note) =>
      program
        .command(name)
        .description(description)
        .addHelpText('after', (note ? `\n${note}\n` : '') + showExamples(examples)),
    wantsJson,
    afterDashes: args.slice(ownArgs.length + 1),
    exitWith(given) {
      code = given
    },
    async open(fn) {
      const { config, app, envFile = [] } = program.opts<{ config: string; app?: string; envFile?: string[] }>()
      // Some versions of Node look for the file of --env-file themselves, and exit with 9 before this if it is missing.
      loadEnvFiles(envFile)
      const runtime = app === undefined ? undefined : await loadApp(app)
      return withDeployment(runtime?.options ?? { config }, createsCatalog, fn).finally(() => runtime?.close())
    },
    done({ ok = true, ...document }, text) {
      process.stdout.write(`${wantsJson() ? json({ ok, ...document }) : text}\n`)
      code = ok ? EXIT.ok : EXIT.failed
    },
  }
  for (const add of [
    addReadingCommands,
    addChangingCommands,
    addMigrate,
    addStatus,
    addDoctor,
    addExec,
    addTransferCommands,
  ])
    add(cli)

  try {
    await program.parseAsync(args, { from: 'user' })
    return code
  } catch (thrown) {
    if (thrown instanceof CommanderError && thrown.exitCode === 0) return EXIT.ok
    const error = describe(thrown)
    if (wantsJson()) process.stdout.write(`${json({ ok: false, error })}\n`)
    else process.stderr.write(`${paint('red', 'error', process.stderr)} ${paragraph(error.message)}\n`)
    return EXIT_BY_CODE[error.code] ?? EXIT.failed
  }
}

const EXIT_BY_CODE: Record<string, number> = {
  USAGE: EXIT.usage,
  CONFIG_INVALID: EXIT.config,
  TENANT_NOT_FOUND: EXIT.notFound,
  NOT_RUNNABLE: EXIT.notRunnable,
}

function describe(error: unknown): { code: string; message: string } {
  if (error instanceof CommanderError) {
    const message = error.code === 'commander.help' ? 'Name a command.' : error.message.replace(/^error: /, '')
    return { code: 'USAGE', message }
  }
  const isOurs = error instanceof UsageError || error instanceof NotRunnable || isOwnError(error)
  return { code: isOurs ? error.code : 'FAILED', message: explain(error) }
}

/** By Node's own rules: a later file overrides an earlier one, and the environment overrides them all. */
function loadEnvFiles(paths: readonly string[]): void {
  if (paths.length > 0 && typeof util.parseEnv !== 'function') {
    throw new UsageError(`--env-file needs Node 20.12 or later, and this is ${process.version}. Export the variables.`)
  }
  const variables: Record<string, string> = Object.assign({}, ...paths.map((path) => util.parseEnv(read(path))))
  for (const [name, value] of Object.entries(variables)) process.env[name] ??= value
}

function read(path: string): string {
  try {
    // Unlike a Buffer's toString, this takes off a byte order mark, which would become part of the first name.
    return new TextDecoder().decode(readFileSync(path))
  } catch (error) {
    const code = error instanceof Error && 'code' in error ? error.code : error
    throw new UsageError(`Can't read the --env-file ${quote(path, 300)} (${code}).`)
  }
}
