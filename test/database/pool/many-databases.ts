import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'
import { startServer } from '../../support/postgres.js'

/** A server with `count` databases of an ordinary role, and one superuser's connection that watches it. */
export async function startManyDatabases(maxConnections: number, count: number) {
  const server = await startServer({ flags: ['-c', `max_connections=${maxConnections}`] })
  const admin = postgres(`${server.url}/postgres`, { max: 1, onnotice: false })
  // A cheap password, because the tests log in hundreds of times.
  const version = Number((await admin.unsafe('show server_version_num'))[0].server_version_num) / 10_000
  if (version >= 16) await admin.unsafe('set scram_iterations = 1')
  await admin.unsafe("create role app login password 'secret'")
  await admin.unsafe("create role other login password 'secret'")
  const ids = Array.from({ length: count }, (_, index) => `t${index}`)
  for (const id of ids)
    await admin.unsafe(`create database ${id} owner app ${version >= 15 ? 'strategy file_copy' : ''}`)

  const urlOf = (role, database) => `postgres://${role}:secret@127.0.0.1:${server.port}/${database}`
  const clients = async (where = 'true') => {
    const text = `select count(*)::int from pg_stat_activity where backend_type = 'client backend' and ${where}`
    return (await admin.unsafe(text))[0].count
  }

  /** The most clients that the server had while `work` ran. */
  async function peakDuring(work: Promise<unknown>, where?: string) {
    let isDone = false
    let peak = 0
    const done = work.finally(() => {
      isDone = true
    })
    const watch = async () => {
      for (; !isDone; await sleep(10)) peak = Math.max(peak, await clients(where))
    }
    await Promise.all([done, watch()])
    return Math.max(peak, await clients(where))
  }

  return {
    url: server.url,
    admin,
    ids,
    tenants: ids.map((id) => ({ id, connectionString: urlOf('app', id) })),
    urlOf,
    clients,
    peakDuring,
    async destroy() {
      await admin.end()
      await server.destroy()
    },
  }
}
