import postgres from 'postgres'
import { describe, expect, it, onTestFinished } from 'vitest'
import { until } from '../fixtures.js'
import { capacityFindings } from './capacity-findings.js'
import { APP, first, openDefault, SLOW, server, useServer, visitUntil } from './growing-cap-server.js'
import { visit } from './visit.js'

describe("on a server with Postgres's default of 100", SLOW, () => {
  const MOST = 77
  useServer(100, 85)

  it('stops short of the last fifth, and says what to do when that is too little', async () => {
    const { tenancy, logs } = await openDefault()
    const peak = await server.peakDuring(visitUntil(tenancy, () => logs.length > 0))
    expect(peak).toBeGreaterThan(70)
    expect(peak).toBeLessThanOrEqual(MOST)
    expect(logs).toMatchObject([{ message: expect.stringContaining('Raise its max_connections') }])
  })

  it('gives its extra connections to another client that fills the server, and takes them again later', async () => {
    const { tenancy, connections, logs } = await openDefault()
    await visitUntil(tenancy, () => connections().open >= 72)

    const others = []
    const leave = () => Promise.all(others.map((sql) => sql.end()))
    onTestFinished(() => leave().then(() => {}))
    // With the watcher and our 50, these take all but one of the 97 slots.
    while (others.length < 45) {
      const sql = postgres(server.urlOf('other', 'postgres'), { max: 1, backoff: 0, fetch_types: false })
      others.push(sql)
      await until(() => sql`select 1`)
    }
    await until(() => expect(connections()).toMatchObject({ open: 50, maxConnections: 50 }))
    await visit(tenancy, first(60), 4)
    expect(await server.clients(APP)).toBeLessThanOrEqual(50)

    await leave()
    await visitUntil(tenancy, () => connections().open >= 60)
    expect(logs.filter(({ err }) => err)).toEqual([])
  })

  it('is told by doctor when it is too small for its databases, unless the cap is a number', async () => {
    expect(await capacityFindings({ tenants: server.tenants })).toMatchObject([
      {
        severity: 'warning',
        problem: expect.stringMatching(/spare 77 .* need 85/),
        fix: expect.stringContaining('110'),
      },
    ])
    expect(await capacityFindings({ tenants: server.tenants, pool: { maxConnections: 60 } })).toEqual([])
  })

  it('fails no request of a process that starts after another has grown', async () => {
    const grown = await openDefault()
    await visitUntil(grown.tenancy, () => grown.connections().open >= 72)
    const newcomer = await openDefault()
    await visit(newcomer.tenancy, first(40))
    // How many connections the newcomer keeps depends on how often it found the server full. One more is the watcher.
    const left = () => Math.max(50, MOST - newcomer.connections().open - 1)
    await until(() => expect(grown.connections().open).toBeLessThanOrEqual(left()))
  })
})
