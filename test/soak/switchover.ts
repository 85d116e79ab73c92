import { setTimeout as sleep } from 'node:timers/promises'
import { remaining } from './audit.js'
import { asSuperuser, ROLE, TENANTS } from './deployment.js'

const PATIENCE_MS = 15_000
const QUIET_MS = 1000
const QUIET_WRITES = 30

/**
 * What a client sees of a switchover: its open connections stay up and turn read-only, and new ones can write. One
 * server plays both parts, so that the audit has one history to read. A role's setting outranks the server's, and reaches
 * new sessions only.
 */
export async function switchOver({ server, progress, report }, database) {
  const run = (...statements) =>
    asSuperuser(server, 'postgres', async (sql) => {
      await sql`set default_transaction_read_only = off`
      for (const statement of statements) await sql.unsafe(statement)
    })
  const state = () => ({
    refused: progress.outcomes['500 25006'] ?? 0,
    written: progress.acknowledged.size,
    time: Date.now(),
  })

  // With every database busy, the cap would replace the old connections by chance, and so hide a pool that keeps them.
  progress.onlyTenants = TENANTS.filter((tenant) => tenant.database === database).map(({ id }) => id)
  await sleep(QUIET_MS / 2)
  await run(
    `alter role ${ROLE} set default_transaction_read_only = off`,
    'alter system set default_transaction_read_only = on',
    'select pg_reload_conf()',
  )
  const began = state()
  let lastRefusal = began
  function stillFailing() {
    const now = state()
    if (now.refused > lastRefusal.refused) lastRefusal = now
    const isQuiet = now.time - lastRefusal.time >= QUIET_MS && now.written - lastRefusal.written >= QUIET_WRITES
    // A slow machine may not get enough writes done, and that is no finding unless they are still refused.
    const isOver = now.time - lastRefusal.time > PATIENCE_MS / 2
    return isQuiet || isOver
      ? []
      : [`writes still fail ${PATIENCE_MS} ms after a switchover, ${now.refused - began.refused} so far`]
  }
  for (const detail of await remaining(stillFailing, PATIENCE_MS)) report('switchover', detail)
  progress.onlyTenants = undefined
  await run(
    'alter system reset default_transaction_read_only',
    'select pg_reload_conf()',
    `alter role ${ROLE} reset default_transaction_read_only`,
  )
}
