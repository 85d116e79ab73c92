import postgres from 'postgres'
import { describe, expect, it, onTestFinished } from 'vitest'
import { readMarks } from '../../src/operations/transfer/fence/mark.js'
import { AdminSession } from '../../src/postgres/admin-session.js'
import { markName } from '../../src/postgres/markers.js'
import { hold } from '../operations/deployment.js'
import { add, bodies, movable, openLease } from './moving.js'

const MARK = `first.${markName({ isolation: 'schema', tenantValue: 'acme' })}`

/** Runs `read` so that it finds acme's mark, and then waits for a drop of that mark, as an undone move makes. */
async function duringDrop({ sql, name }, read) {
  await sql('schemas', `create sequence ${MARK}; grant select on sequence ${MARK} to public`)
  const drop = await hold(name('schemas'), `begin; drop sequence ${MARK}`)
  const [result] = await Promise.all([read(), drop.waiting().then(() => drop.sql.unsafe('commit'))])
  return result
}

describe('a mark that is dropped while it is being read', { timeout: 90_000 }, () => {
  it('fails no request', async () => {
    const deployment = await movable('file')
    const app = await deployment.serve()
    expect((await duringDrop(deployment, () => app.read())).json()).toEqual(['a'])
  })

  it('aborts no unit of work that asks on its own connection', async () => {
    const deployment = await movable('object')
    const { tenants } = deployment.mover.tenancy
    await tenants.create(deployment.tenant('other', 'schema', { schemaName: 'other' }))
    await tenants.remove('other')
    const { db, unitOfWork } = (await openLease(deployment.mover)).cradle
    await unitOfWork.run(async () => {
      await add(db, 'b')
      // The unit has to ask its place whether the new record came from a move.
      await tenants.update('acme', { schemaName: 'other' })
      expect(await duringDrop(deployment, () => bodies(db))).toEqual(['a', 'b'])
    })
    expect(await deployment.stored('first')).toEqual(['a', 'b'])
  })

  it('fails no create of another tenant in that database', async () => {
    const deployment = await movable('object')
    const create = () => deployment.mover.tenancy.tenants.create(deployment.tenant('initech', 'schema'))
    expect(await duringDrop(deployment, create)).toMatchObject({ id: 'initech' })
  })

  it('aborts no transaction of a transfer', async () => {
    const deployment = await movable('object')
    const sql = postgres(deployment.url('schemas'), { max: 1 })
    onTestFinished(() => sql.end())
    const session = new AdminSession(sql, { tenantValue: 'globex' }, undefined)
    const read = () =>
      session.transaction(() => readMarks(session).then((marks) => session.query('select').then(() => marks)))
    expect(await duringDrop(deployment, read)).toEqual([])
  })
})
