import { execFileSync } from 'node:child_process'
import { chmodSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { serverAccount } from '../../example/local-postgres/account.js'
import { findBinaries } from '../../example/local-postgres/binaries.js'
import { initialise } from '../../example/local-postgres/data-dir.js'
import { startLocalPostgres } from '../../example/local-postgres/index.js'
import { madeOnce } from './run-folder.js'

const throwaway = [
  'max_connections=400',
  'fsync=off',
  'full_page_writes=off',
  'shared_buffers=64MB',
  'autovacuum=off',
  'wal_init_zero=off',
]
// These save three processes, and most of the cost of a login. A Postgres that POSTGRES_BIN names may not know them.
const cheap = process.env.POSTGRES_BIN ? [] : ['io_method=sync', 'scram_iterations=1']
const asFlags = (settings: string[]) => settings.flatMap((setting) => ['-c', setting])

async function copyCluster(name: string, folder: string) {
  const original = await madeOnce(`cluster-${name}`, (draft) => {
    const account = serverAccount()
    return initialise(join(draft, 'postgres'), findBinaries(account), account, asFlags(cheap))
  })
  execFileSync('cp', ['-Rp', join(original, 'postgres'), folder])
}

/**
 * A private server, for tests that stop it or need settings of their own. `flags` are arguments of `postgres`, as in
 * `['-c', 'ssl=on']`. Under root it runs as another user, who owns `dataDir` and must own a TLS key too.
 *
 * `initdb` runs once for each name of a `cluster`, and servers with the same name have the same system identifier.
 */
export async function startServer({
  flags = [],
  cluster = 'private',
}: {
  flags?: readonly string[]
  cluster?: string
} = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-postgres-'))
  const remove = () => rmSync(folder, { recursive: true, force: true })
  chmodSync(folder, 0o755)
  try {
    await copyCluster(cluster, folder)
    const all = [...asFlags(throwaway), ...flags]
    const { close, ...server } = await startLocalPostgres({ folder, flags: all, temporary: true })
    async function destroy() {
      await server.stop({ immediate: true })
      await close()
      remove()
    }
    return { ...server, destroy }
  } catch (error) {
    remove()
    throw error
  }
}
