import { spawnSync } from 'node:child_process'
import { asFunction } from 'awilix'
import { sql } from 'drizzle-orm'
import { perTenant } from 'fastify-tenantry'
import { describe, expect, it, vi } from 'vitest'
import { mapStore } from '../../stores/fixtures.js'
import { bundled } from '../../support/bundle.js'
import { asTenant, column, createDeployment, createRole } from '../deployment.js'

const TABLE = `
  create table owners (
    tenant_id text not null default current_setting('tenantry.tenant_id'), name text not null,
    unique (tenant_id, name) deferrable initially deferred);
  alter table owners enable row level security;
  create policy tenant on owners using (tenant_id = current_setting('tenantry.tenant_id', true))`

const add = (name) => (scope) => scope.cradle.db.execute(sql`insert into owners (name) values (${name})`)
const owners = async (tenancy) => column(await asTenant(tenancy, 'acme', 'select name from owners'))

describe.each(['database', 'schema', 'row'])('a seed under %s isolation', (isolation) => {
  async function deploy() {
    const deployment = await createDeployment(null)
    deployment.addMigration('0000_owners', TABLE)
    const urls = {
      connectionString: deployment.url('db', await createRole()),
      adminConnectionString: deployment.url('db'),
    }
    return { ...deployment, acme: { id: 'acme', isolation, ...urls } }
  }

  it("runs with the tenant's services before the tenant serves, and never for a taken id", async () => {
    const { open, acme } = await deploy()
    const disposed = vi.fn()
    const services = { owner: perTenant(asFunction(({ tenant }) => `${tenant.id}'s owner`).disposer(disposed)) }
    const tenancy = await open([], {}, { services, verify: false })
    const seed = vi.fn(async (scope) => {
      expect(await tenancy.tenants.get('acme')).toBeUndefined()
      expect(tenancy.current().tenant.id).toBe('acme')
      await add(scope.cradle.owner)(scope)
    })
    await tenancy.tenants.create(acme, { seed })
    expect([await owners(tenancy), disposed.mock.calls.length]).toEqual([["acme's owner"], 1])
    await expect(tenancy.tenants.create(acme, { seed })).rejects.toMatchObject({ problems: [{ kind: 'id-taken' }] })
    await tenancy.tenants.remove('acme')
    await expect(tenancy.tenants.create(acme, { seed })).rejects.toMatchObject({ problems: [{ kind: 'id-taken' }] })
    await expect(tenancy.tenants.create(acme, { seed: 'rows' })).rejects.toThrow(/seed/)
    expect(seed).toHaveBeenCalledOnce()
  })

  it.each([10, 1])('that fails stores nothing and can be run again, with a cap of %i', async (maxConnections) => {
    const { open, acme } = await deploy()
    const tenancy = await open([], { pool: { maxConnections } })
    const mine = new Error('The password is too short.')
    const throwing = (scope) => add('lost')(scope).then(() => Promise.reject(mine))
    await expect(tenancy.tenants.create(acme, { seed: throwing })).rejects.toBe(mine)
    const failsAtCommit = (scope) => add('twice')(scope).then(() => add('twice')(scope))
    await expect(tenancy.tenants.create(acme, { seed: failsAtCommit })).rejects.toMatchObject({ code: '23505' })
    expect(await tenancy.tenants.list()).toEqual([])
    await tenancy.tenants.create(acme, { seed: add('kept') })
    expect(await owners(tenancy)).toEqual(['kept'])
  })

  it('is not run twice when the store fails after it, and adopt finishes the create', async () => {
    const { open, acme, migrations } = await deploy()
    const store = mapStore()
    store.create = vi.fn(store.create).mockRejectedValueOnce(new Error('The store is down.'))
    const tenancy = await open(undefined, {}, { config: { migrations }, store })
    await expect(tenancy.tenants.create(acme, { seed: add('first') })).rejects.toThrow(/was seeded.*store is down/)
    await expect(tenancy.tenants.create(acme, { seed: add('second') })).rejects.toThrow(/adopt and with no seed/)
    await tenancy.tenants.create(acme, { adopt: true })
    expect(await owners(tenancy)).toEqual(['first'])
  })

  it('can be run again after its process was killed, but not once it has committed', async () => {
    const { open, write, acme, config } = await deploy()
    write([])
    const script = bundled(new URL('./killed-seed.ts', import.meta.url))
    const kill = (when) => spawnSync(process.execPath, [script, config, JSON.stringify(acme), when])
    expect([kill('in the seed').signal, kill('after the commit').signal]).toEqual(['SIGKILL', 'SIGKILL'])
    const tenancy = await open()
    await expect(tenancy.tenants.create(acme, { seed: add('again') })).rejects.toThrow(/already holds/)
    await tenancy.tenants.create(acme, { adopt: true })
    expect(await owners(tenancy)).toEqual(['after the commit'])
  }, 120_000)
})
