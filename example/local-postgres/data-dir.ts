import { execFile, spawnSync } from 'node:child_process'
import { createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { chownSync, existsSync, mkdtempSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { type Account, pathFromInside, sharedTempDir } from './account.js'

const run = promisify(execFile)

/** Names the folder's lock, and marks the command line of its server. */
export const clusterName = (dataDir: string) =>
  `tenantry-${createHash('sha256').update(dataDir).digest('hex').slice(0, 16)}`

/** The lock is a listening socket, because the system takes that back from a process however it ends. */
export async function lock(dataDir: string): Promise<() => void> {
  const name = clusterName(dataDir)
  const file = join(tmpdir(), `${name}.sock`)
  const address = process.platform === 'linux' ? `\0${name}` : file
  if (address === file && !(await answers(file))) rmSync(file, { force: true })
  const server = createServer((socket) => socket.destroy()).unref()
  await once(server.listen(address), 'listening').catch((error) => {
    if (error.code !== 'EADDRINUSE') throw error
    throw new Error(`Another process is using ${dataDir}. Stop it first, or set DATA_DIR to another folder.`)
  })
  return () => server.close()
}

async function answers(path: string): Promise<boolean> {
  const socket = connect(path)
  const connected = await once(socket, 'connect').then(Boolean, () => false)
  socket.destroy()
  return connected
}

/** Makes the cluster unless it is there, and returns its superuser's password. `more` is for `initdb`. */
export async function initialise(
  dataDir: string,
  bin: string,
  account: Account | undefined,
  more: string[] = [],
): Promise<string> {
  if (!existsSync(join(dataDir, 'PG_VERSION'))) await create(dataDir, bin, account, more)
  if (account && statSync(dataDir).uid !== account.uid) {
    await run('chown', ['-R', `${account.uid}:${account.gid}`, dataDir])
  }
  return readFileSync(join(dataDir, 'password'), 'utf8')
}

// Made under another name and then renamed, so that a start which is cut off leaves no half-made cluster.
async function create(dataDir: string, bin: string, account: Account | undefined, more: string[]): Promise<void> {
  const draft = mkdtempSync(`${dataDir}-draft-`)
  const password = randomBytes(16).toString('hex')
  const passwordFile = join(sharedTempDir(account), `tenantry-${randomBytes(8).toString('hex')}`)
  try {
    writeFileSync(passwordFile, password, { mode: 0o600, flag: 'wx' })
    if (account) for (const path of [draft, passwordFile]) chownSync(path, account.uid, account.gid)
    const flags = ['--username=postgres', '--auth=scram-sha-256', '--encoding=UTF8', '--locale=C', '--no-sync']
    await run(
      join(bin, 'initdb'),
      ['-D', pathFromInside(account, draft), `--pwfile=${passwordFile}`, ...flags, ...more],
      {
        ...account,
        cwd: draft,
        env: serverEnvironment(),
      },
    )
    writeFileSync(join(draft, 'password'), password, { mode: 0o600 })
    renameSync(draft, dataDir)
  } finally {
    rmSync(passwordFile, { force: true })
    rmSync(draft, { recursive: true, force: true })
  }
}

/** No `PG*` variable of the caller's may steer the server, and its messages are read in English. */
export function serverEnvironment(): NodeJS.ProcessEnv {
  const kept = Object.entries(process.env).filter(([name]) => !name.startsWith('PG') && name !== 'NODE_OPTIONS')
  return { ...Object.fromEntries(kept), LC_ALL: 'C' }
}

export function readPidFile(dataDir: string): { pid: number; ready: boolean } | undefined {
  try {
    const lines = readFileSync(join(dataDir, 'postmaster.pid'), 'utf8').split('\n')
    return { pid: Number(lines[0]), ready: lines[7]?.trim() === 'ready' }
  } catch {
    return undefined
  }
}

/** Ends the server that a killed run left behind. Only for the holder of the lock. */
export async function takeOver(dataDir: string): Promise<void> {
  const pid = readPidFile(dataDir)?.pid
  if (pid === undefined) return
  // The id may have passed to another program since, which must be left alone.
  const isOurServer = () => pid > 0 && commandLine(pid).includes(clusterName(dataDir))
  for (let waited = 0; isOurServer(); waited += 50) {
    if (waited > 30_000) throw new Error(`The Postgres of an earlier run (process ${pid}) does not stop.`)
    try {
      process.kill(pid, waited < 10_000 ? 'SIGINT' : 'SIGQUIT')
    } catch {
      // It ended by itself just now.
    }
    await sleep(50)
  }
  rmSync(join(dataDir, 'postmaster.pid'), { force: true })
}

function commandLine(pid: number): string {
  if (process.platform !== 'linux') return String(spawnSync('ps', ['-ww', '-o', 'command=', '-p', `${pid}`]).stdout)
  try {
    return readFileSync(`/proc/${pid}/cmdline`, 'utf8')
  } catch {
    return ''
  }
}
