import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { dirname, join } from 'node:path'
import { expect } from 'vitest'
import { env as cleanEnv, run } from '../package/pack.js'
import { root } from './pages.js'

const SERVER_IN_THE_DOCS = 'postgres://postgres:postgres@localhost:5432'

/** A line of a shell block, and the comment under it that shows what it prints. */
const COMMAND = /^([^#\n].*)\n(?:# (.*)\n)?/gm

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

/**
 * Does what a page tells its reader to do, in the folder `project`: it saves the files and types the commands.
 * Only the Postgres server, the port and the source of other people's packages differ from the page.
 */
export class Reader {
  #env = { ...cleanEnv, no_proxy: `localhost,.localhost,${cleanEnv.no_proxy ?? ''}` }
  #options
  #port
  #server

  constructor(options: { project: string; postgres: string }) {
    this.#options = options
    mkdirSync(options.project, { recursive: true })
    if (!process.env.CI) this.#env.npm_config_offline = 'true'
  }

  /** Resolves with how many outputs the page shows, all of which were as shown. */
  async follow(blocks) {
    this.#port = await freePort()
    let shown = 0
    for (const { language, code, file } of blocks) {
      if (file) writeFileSync(join(this.#options.project, file), this.#localise(code))
      if (language !== 'sh') continue
      for (const [, command, output] of code.matchAll(COMMAND)) {
        if (command.startsWith('npm install')) await this.#install(command)
        else if (command.startsWith('npx tsx')) await this.#serve(command)
        else if (output === undefined) await this.type(command)
        else {
          expect(await this.type(command), command).toBe(output)
          shown++
        }
      }
    }
    return shown
  }

  /** Runs a command, keeps the variables that it sets, and resolves with what it prints. */
  async type(command) {
    const script = `set -ae; ${this.#localise(command)} || exit; printf '\\0'; node -p 'JSON.stringify(process.env)'`
    const stdout = await new Promise<string>((resolve, reject) =>
      execFile('sh', ['-c', script], { cwd: this.#options.project, env: this.#env }, (error, stdout) =>
        error ? reject(new Error(error.message + stdout)) : resolve(stdout),
      ),
    )
    const [output, variables] = stdout.split('\0')
    this.#env = JSON.parse(variables)
    return output
  }

  async stop() {
    if (this.#server?.exitCode !== null) return
    process.kill(-this.#server.pid, 'SIGKILL')
    await once(this.#server, 'exit')
  }

  #localise(text) {
    return text.replace(/\b3000\b/g, this.#port).replaceAll(SERVER_IN_THE_DOCS, this.#options.postgres)
  }

  #serve(command) {
    this.#server = spawn('sh', ['-c', command], { cwd: this.#options.project, env: this.#env, detached: true })
    let output = ''
    return new Promise<void>((resolve, reject) => {
      for (const stream of [this.#server.stdout, this.#server.stderr]) {
        stream.on('data', (chunk) => {
          output += chunk
          if (output.includes('Server listening')) resolve()
        })
      }
      this.#server.once('close', () => reject(new Error(`"${command}" ended:\n${output}`)))
    })
  }

  /** CI installs from the registry. Elsewhere the named packages, and no others, are linked from this project's own. */
  async #install(command) {
    const { project } = this.#options
    if (process.env.CI) return this.type(`${command} --prefer-offline --no-audit`)
    const modules = join(project, 'node_modules')
    mkdirSync(join(modules, '.bin'), { recursive: true })
    for (const name of command
      .split(' ')
      .slice(2)
      .filter((word) => !word.startsWith('-'))) {
      const isOurs = name.endsWith('.tgz')
      const folder = join(modules, isOurs ? 'fastify-tenantry' : name)
      if (isOurs) {
        mkdirSync(folder)
        await run(folder, 'tar', '-xzf', join(project, name), '--strip-components=1')
      } else link(join(root, 'node_modules', name), folder)
      const { bin = {}, dependencies } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))
      for (const [tool, path] of Object.entries(typeof bin === 'string' ? { [name]: bin } : bin)) {
        if (isOurs) chmodSync(join(folder, path), 0o755)
        link(join(folder, path), join(modules, '.bin', tool))
      }
      for (const dependency of isOurs ? Object.keys(dependencies) : []) {
        link(join(root, 'node_modules', dependency), join(folder, 'node_modules', dependency))
      }
    }
  }
}

function link(target, path) {
  mkdirSync(dirname(path), { recursive: true })
  symlinkSync(target, path)
}
