import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { type AddressInfo, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { createInterface } from 'node:readline'

const NOBODY = 65_534

const program = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin']
  .map((folder) => join(folder, 'pgbouncer'))
  .find((path) => existsSync(path))

/** For `describe.skipIf(lacksPgBouncer('…'))`. Where PgBouncer is not installed, it prints what is left out. */
export function lacksPgBouncer(what: string): boolean {
  if (!program) process.stderr.write(`pgbouncer is not installed, so this is not tested: ${what}\n`)
  return !program
}

/**
 * A PgBouncer in transaction mode, in front of every database and role of a server. `serverUrl` is a superuser's, and
 * `through(url)` gives the same connection string by way of the pooler.
 */
export async function startPgBouncer(serverUrl: string, { poolSize = 4 } = {}) {
  const { hostname, port: serverPort, username, password } = new URL(serverUrl)
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-pgbouncer-'))
  const port = await freePort()
  const settings = [
    '[databases]',
    `* = host=${hostname} port=${serverPort}`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'pool_mode = transaction',
    `default_pool_size = ${poolSize}`,
    'max_client_conn = 200',
    'auth_type = scram-sha-256',
    `auth_file = ${join(folder, 'users.txt')}`,
    `auth_user = ${username}`,
  ]
  writeFileSync(join(folder, 'users.txt'), `"${username}" "${decodeURIComponent(password)}"\n`)
  writeFileSync(join(folder, 'pgbouncer.ini'), `${settings.join('\n')}\n`)
  chmodSync(folder, 0o755)

  // It refuses to run as root.
  const user = process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : {}
  const child = spawn(program ?? 'pgbouncer', ['pgbouncer.ini'], { ...user, cwd: folder })
  const kill = () => child.kill('SIGKILL')
  process.once('exit', kill)
  const exited = once(child, 'exit').finally(() => {
    process.off('exit', kill)
    rmSync(folder, { recursive: true, force: true })
  })

  await new Promise<void>((resolve, reject) => {
    let lastLine = ''
    createInterface(child.stderr).on('line', (line) => {
      lastLine = line
      if (line.includes('process up')) resolve()
    })
    exited.then(() => reject(new Error(`pgbouncer did not start: ${lastLine}`)), reject)
  })

  const through = (url: string) => url.replace(`@${hostname}:${serverPort}`, `@127.0.0.1:${port}`)
  async function stop() {
    kill()
    await exited
  }
  return { url: through(serverUrl), port, through, stop }
}

async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address() as AddressInfo
  await once(server.close(), 'close')
  return port
}
