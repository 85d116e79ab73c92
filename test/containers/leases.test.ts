import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { asFunction } from 'awilix'
import { perTenant } from 'fastify-tenantry'
import { describe, expect, it, onTestFinished } from 'vitest'
import { configOf, gate, makeTenancy } from '../support/app.js'

const services = {
  link: perTenant(
    asFunction(({ tenant }) => ({ name: tenant.name, disposals: 0 })).disposer((link) => link.disposals++),
  ),
}
const linkOf = (tenancy, id) => tenancy.run(id, (scope) => scope.cradle.link)

/** Starts a job that holds the tenant's lease until `finish`. */
async function hold(tenancy, id) {
  const [entered, finish] = [gate(), gate()]
  const job = tenancy.run(id, async (scope) => {
    entered.open(scope.cradle.link)
    await finish
    return tenancy.resolve('link')
  })
  return { link: await entered, finish: () => finish.open() ?? job }
}

describe('leases', () => {
  it('swap an evicted container first, and dispose it when its last lease ends', async () => {
    const tenancy = makeTenancy({ services })
    const { link, finish } = await hold(tenancy, 'acme')
    await tenancy.evict('ACME')
    const next = await linkOf(tenancy, 'acme')
    expect([next === link, link.disposals]).toEqual([false, 0])
    expect(tenancy.stats({ perTenant: true })).toMatchObject({
      cachedTenants: 1,
      retiredTenants: 1,
      leases: 1,
      tenants: [{ id: 'acme', leases: 1, connections: { inUse: 0, waiting: 0 } }],
    })
    expect(await finish()).toBe(link)
    await expect.poll(() => link.disposals).toBe(1)
    await tenancy.evict('acme')
    expect(next.disposals).toBe(1)
  })

  it('rebuild only the tenants that a reload changed', async () => {
    const folder = await mkdtemp(join(tmpdir(), 'tenantry-'))
    onTestFinished(() => rm(folder, { recursive: true }))
    const config = join(folder, 'tenants.json')
    await writeFile(config, JSON.stringify(configOf()))
    const tenancy = makeTenancy({ services, config })
    const [acme, globex] = [await linkOf(tenancy, 'acme'), await linkOf(tenancy, 'globex')]
    await writeFile(config, JSON.stringify(configOf([{ id: 'acme', name: 'Renamed' }, { id: 'globex' }])))
    await tenancy.reload()
    expect((await linkOf(tenancy, 'acme')).name).toBe('Renamed')
    expect(await linkOf(tenancy, 'globex')).toBe(globex)
    expect([acme.disposals, globex.disposals]).toEqual([1, 0])
  })

  it("end a removed tenant's work at the drain deadline, and nobody else's", async () => {
    const tenancy = makeTenancy({ services, drainTimeoutMs: 20 })
    const [acme, globex] = [await hold(tenancy, 'acme'), await hold(tenancy, 'globex')]
    await tenancy.tenants.remove('acme')
    await expect.poll(() => acme.link.disposals).toBe(1)
    await expect(acme.finish()).rejects.toMatchObject({ code: 'SCOPE_CLOSED' })
    await expect(linkOf(tenancy, 'acme')).rejects.toMatchObject({ code: 'TENANT_NOT_FOUND' })
    expect(await globex.finish()).toMatchObject({ disposals: 0 })
  })

  it('show no job a disposed service with room for one tenant and two busy', async () => {
    const tenancy = makeTenancy({ services, config: configOf(undefined, { cache: { maxTenants: 1 } }) })
    const links = new Set()
    const client = async (id) => {
      for (let count = 0; count < 50; count++) {
        await tenancy.run(id, async ({ cradle: { link } }) => {
          await new Promise(setImmediate)
          expect(link).toEqual({ name: id, disposals: 0 })
          links.add(link)
        })
      }
    }
    await Promise.all(['acme', 'globex', 'acme', 'globex'].map(client))
    expect(tenancy.stats().cachedTenants).toBe(1)
    await tenancy.close()
    expect(links.size).toBeGreaterThan(2)
    expect([...links].filter((link) => link.disposals !== 1)).toEqual([])
  })

  it('keep a container from being evicted as idle', async () => {
    const tenancy = makeTenancy({ services, config: configOf(undefined, { cache: { idleTimeoutMs: 20 } }) })
    const busy = await hold(tenancy, 'acme')
    const idle = await linkOf(tenancy, 'globex')
    await expect.poll(() => idle.disposals).toBe(1)
    expect(await linkOf(tenancy, 'acme')).toBe(busy.link)
    await busy.finish()
  })
})

describe('close', () => {
  it('waits for jobs and for what they start, and takes no other work', async () => {
    const tenancy = makeTenancy({ services })
    const finish = gate()
    const job = tenancy.run('acme', () => finish.then(() => linkOf(tenancy, 'globex')).then((link) => link.disposals))
    const closed = tenancy.close()
    await expect(linkOf(tenancy, 'acme')).rejects.toMatchObject({ code: 'TENANT_UNAVAILABLE' })
    finish.open()
    expect(await job).toBe(0)
    await closed
    expect(tenancy.stats()).toMatchObject({ cachedTenants: 0, retiredTenants: 0, inFlight: 0 })
  })

  it('forces a job that never ends, and gets past a disposer that never does', async () => {
    let rootDisposed = false
    const stuck = perTenant(asFunction(() => 1).disposer(() => gate()))
    const clock = asFunction(() => 1)
      .singleton()
      .disposer(() => (rootDisposed = true))
    const tenancy = makeTenancy({ services: { ...services, stuck, clock }, drainTimeoutMs: 20, verify: false })
    await tenancy.run('globex', ({ cradle }) => cradle.stuck + cradle.clock)
    const { link } = await hold(tenancy, 'acme')
    await tenancy.close()
    expect([link.disposals, rootDisposed]).toEqual([1, true])
  })
})
