import { describe, expect, it } from 'vitest'
import { open, provision, until } from '../fixtures.js'
import { startProxy } from '../proxy.js'

const LISTENS = 'create function listens() returns void language plpgsql as $$ begin listen news; end $$;'

describe.each(['schema', 'row'])('the scan of stored functions, under %s isolation', (isolation) => {
  it('holds up no statement, even of a tenant with a single connection', async () => {
    const proxy = await startProxy()
    let isScanning = false
    proxy.onSend = (chunk) => {
      if (!chunk.includes('pg_get_functiondef')) return undefined
      isScanning = true
      return 'hang'
    }
    const [tenant] = (await provision(isolation, LISTENS)).tenants
    const connectionString = proxy.through(tenant.connectionString)
    const { add, texts, logs } = await open({ tenants: [{ ...tenant, connectionString, limits: { connections: 1 } }] })

    await add('first')
    await until(() => expect(isScanning).toBe(true))
    expect(await texts()).toEqual(['first'])
    expect(logs).toEqual([])
  })

  it('logs what it finds, and closes its connection', async () => {
    const { texts, logs, connections } = await open({ tenants: (await provision(isolation, LISTENS)).tenants })
    await texts()
    await until(() => expect([logs.length, connections().open]).toEqual([1, 1]))
    expect(logs).toMatchObject([{ tenantId: 'acme', message: expect.stringContaining('listen news') }])
  })
})
