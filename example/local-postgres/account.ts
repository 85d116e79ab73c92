import { execFileSync, spawnSync } from 'node:child_process'
import { tmpdir } from 'node:os'

export interface Account {
  uid: number
  gid: number
}

/** Postgres refuses to run as root, so root borrows an account that every Unix has. Anyone else stays themselves. */
export function serverAccount(): Account | undefined {
  if (process.getuid?.() !== 0) return undefined
  const name = process.platform === 'darwin' ? 'daemon' : 'nobody'
  const id = (flag: string) => Number(execFileSync('id', [flag, name], { encoding: 'utf8' }))
  return { uid: id('-u'), gid: id('-g') }
}

export function canReach(account: Account, path: string): boolean {
  return spawnSync('/bin/sh', ['-c', 'test -x "$0"', path], { ...account, cwd: '/' }).status === 0
}

export function sharedTempDir(account: Account | undefined): string {
  return !account || canReach(account, tmpdir()) ? tmpdir() : '/tmp'
}

/**
 * How a process that is started inside `dataDir` should name it. A folder under root's home can't be reached by its
 * path, but Linux also names it as the working directory, which the process enters before it gives up root.
 */
export function pathFromInside(account: Account | undefined, dataDir: string): string {
  if (!account || canReach(account, dataDir)) return dataDir
  if (process.platform === 'linux') return '/proc/self/cwd'
  throw new Error(`Postgres does not run as root, and no other user can reach ${dataDir}. Run as another user.`)
}
