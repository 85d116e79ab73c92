import { execFileSync, spawn } from 'node:child_process'
import { randomBytes, randomInt } from 'node:crypto'
import { once } from 'node:events'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { createInterface } from 'node:readline'
import { serverAccount } from '../../../example/local-postgres/account.js'

const DEBIAN = '/usr/lib/postgresql'
/** pg_dump refuses a server that is newer than itself, so the server comes from the same installation. */
export const PROGRAMS = ['pg_dump', 'psql', 'initdb', 'postgres']

/** The folder that has all of `PROGRAMS`, if there is one. */
export function findTools() {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => b - a) : []
  const folders = [...process.env.PATH.split(delimiter), ...versions.map((version) => join(DEBIAN, version, 'bin'))]
  return folders.find((folder) => PROGRAMS.every((program) => existsSync(join(folder, program))))
}

/** A throwaway server on loopback. `url` is a superuser's, with no database. */
export async function startToolsServer(tools) {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-bench-postgres-'))
  const remove = () => rmSync(folder, { recursive: true, force: true })
  const options = { ...serverAccount(), cwd: folder }
  const [password, port] = [randomBytes(12).toString('hex'), randomInt(15_000, 32_000)]
  try {
    writeFileSync(join(folder, 'password'), password)
    if (options.uid !== undefined) chownSync(folder, options.uid, options.gid)
    const cluster = ['-D', 'data', '-U', 'postgres', '--pwfile=password', '--auth=scram-sha-256', '--no-sync']
    execFileSync(join(tools, 'initdb'), [...cluster, '--encoding=UTF8', '--locale=C'], { ...options, stdio: 'pipe' })
    const settings = [`port=${port}`, 'listen_addresses=127.0.0.1', 'unix_socket_directories=', 'fsync=off']
    const flags = [...settings, 'autovacuum=off', 'max_wal_size=4GB'].flatMap((setting) => ['-c', setting])
    const server = spawn(join(tools, 'postgres'), ['-D', 'data', ...flags], options)
    const quit = () => server.kill('SIGQUIT')
    process.once('exit', quit)
    const exited = once(server, 'exit').finally(() => process.off('exit', quit))
    await new Promise((resolve, reject) => {
      let lastLine
      createInterface(server.stderr).on('line', (line) => {
        lastLine = line
        if (line.includes('ready to accept connections')) resolve()
      })
      exited.then(() => reject(new Error(`Postgres did not start: ${lastLine}`)), reject)
    })
    const destroy = () => Promise.all([quit(), exited]).finally(remove)
    return { url: `postgres://postgres:${password}@127.0.0.1:${port}`, port, destroy }
  } catch (error) {
    remove()
    throw error
  }
}

/** Runs `pg_dump | psql` through a pipe of the system's, and gives how long it took. */
export async function timeDump(tools, from, to, flags) {
  const started = performance.now()
  const restore = ['--quiet', '--no-psqlrc', '--set=ON_ERROR_STOP=1', to]
  const psql = spawn(join(tools, 'psql'), restore, { stdio: ['pipe', 'ignore', 'inherit'] })
  const dump = spawn(join(tools, 'pg_dump'), [...flags, from], { stdio: ['ignore', psql.stdin, 'inherit'] })
  psql.stdin.destroy()
  const codes = await Promise.all([dump, psql].map(async (child) => (await once(child, 'exit'))[0]))
  if (codes.some((code) => code !== 0)) throw new Error(`pg_dump and psql ended with the codes ${codes.join(' and ')}.`)
  return performance.now() - started
}
