import { afterAll, beforeAll, beforeEach, expect, onTestFinished } from 'vitest'
import { useTimings } from '../../support/timings.js'
import { open, until } from '../fixtures.js'
import { startManyDatabases } from './many-databases.js'
import { PATIENT, PATIENT_TIMINGS, visit } from './visit.js'

export const SLOW = { timeout: 180_000 }
export const APP = "usename = 'app'"

export let server

export function useServer(maxConnections, databases) {
  beforeEach(() => useTimings(PATIENT_TIMINGS))
  beforeAll(async () => {
    server = await startManyDatabases(maxConnections, databases)
  }, SLOW.timeout)
  beforeEach(() => until(async () => expect(await server.clients()).toBe(1)))
  afterAll(() => server?.destroy())
}

/** A tenancy with the default cap. `counts` is how often it has asked the server for its clients. */
export async function openDefault({ tenants = server.tenants, pool = {} } = {}) {
  const seen = { counts: 0 }
  const debug = (_id, text) => {
    if (text.includes('with clients as')) seen.counts++
  }
  return { seen, ...(await open({ tenants, pool: { ...PATIENT, ...pool }, postgres: { debug } })) }
}

export const first = (count) => server.ids.slice(0, count)
export const pids = async () =>
  (await server.admin`select pid from pg_stat_activity where usename = 'app'`).map((r) => r.pid)

/** Goes round all the tenants, a few at a time, until `isDone`. */
export async function visitUntil(tenancy, isDone) {
  for (let from = 0; !(await isDone()); from = (from + 5) % server.ids.length) {
    await visit(tenancy, server.ids.slice(from, from + 5))
  }
}

export async function alter(change, undo) {
  await server.admin.unsafe(change)
  onTestFinished(() => server.admin.unsafe(undo).then(() => {}))
}
