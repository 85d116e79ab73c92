import { chmodSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { startLocalPostgres } from '../../example/local-postgres/index.js'

const throwaway = ['max_connections=400', 'fsync=off', 'full_page_writes=off', 'shared_buffers=64MB']
// This saves three processes. A Postgres that POSTGRES_BIN names may be too old to know the setting.
if (!process.env.POSTGRES_BIN) throwaway.push('io_method=sync')

/**
 * A private server, for tests that stop it or need settings of their own. `flags` are arguments of `postgres`, as in
 * `['-c', 'ssl=on']`. Under root it runs as another user, who owns `dataDir` and must own a TLS key too.
 */
export async function startServer({ flags = [] }: { flags?: readonly string[] } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-postgres-'))
  const remove = () => rmSync(folder, { recursive: true, force: true })
  chmodSync(folder, 0o755)
  try {
    const all = [...throwaway.flatMap((setting) => ['-c', setting]), ...flags]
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
