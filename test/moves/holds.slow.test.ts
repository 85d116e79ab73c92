import { readdirSync } from 'node:fs'
import { describe, expect, it, onTestFinished } from 'vitest'
import { createRole } from '../operations/deployment.js'
import { dial } from '../support/app.js'
import { startChild } from '../support/child.js'
import { useRealTimings, useTimings } from '../support/timings.js'
import { add, bodies, movable, NEW_PLACE, until } from './moving.js'

const TIME = { timeout: 90_000 }

describe('new requests and jobs during a move', TIME, () => {
  it.each(['catalog', 'file', 'object', 'store'])('wait, and run where the tenant then is (%s)', async (kind) => {
    useRealTimings()
    const { mover, serve, moveUpTo, stored, folder } = await movable(kind)
    const app = kind === 'catalog' || kind === 'file' ? await serve() : mover
    await app.ready()

    const undone = await moveUpTo('switch')
    const first = app.write('b')
    await app.inFlight(1)
    await undone.undo()
    expect((await first).json()).toEqual(['a', 'b'])

    const move = await moveUpTo('switch')
    const held = [app.write('c'), app.tenancy.run('acme', ({ cradle }) => add(cradle.db, 'd'))]
    await app.inFlight(2)
    expect((await app.read('globex')).json()).toEqual(['a'])
    await move.finish()
    const [response] = await Promise.all(held)
    expect(response.statusCode).toBe(200)
    expect([await stored('first'), await stored('second')]).toEqual([
      ['a', 'b'],
      ['a', 'b', 'c', 'd'],
    ])
    expect(readdirSync(folder).sort()).toEqual(['drizzle', 'tenants.json'])
  })

  it('go on at the new place although the process missed the release, and never read the old copy', async () => {
    const { serve, mover, moveUpTo, sql, url, options, stored } = await movable('catalog')
    const reader = await createRole()
    await sql('catalog', `grant usage on schema tenantry to ${reader.name}`)
    await sql('catalog', `grant select on tenantry.catalog, tenantry.tenants to ${reader.name}`)
    // As an earlier release made it.
    await sql('catalog', 'alter table tenantry.catalog drop column holds')
    const app = await serve({ config: { ...options.config, catalog: { connectionString: url('catalog', reader) } } })

    async function cutOff() {
      await sql('catalog', `alter role ${reader.name} nologin`)
      await sql('catalog', `select pg_terminate_backend(pid) from pg_stat_activity where usename = '${reader.name}'`)
    }

    const move = await moveUpTo('switch')
    const held = app.write('b')
    await app.inFlight(1)
    await cutOff()
    await move.finish()
    await sql('catalog', `alter role ${reader.name} login`)
    expect((await held).json()).toEqual(['a', 'b'])
    expect(await stored('second')).toEqual(['a', 'b'])

    // Now the catalog stays away for longer than a hold lasts.
    const back = await moveUpTo('switch', { schemaName: 'first' })
    const read = app.read()
    await app.inFlight(1)
    await cutOff()
    await back.finish()
    await mover.write('c')
    expect((await read).json()).toMatchObject({ statusCode: 503, message: expect.stringContaining('has been moved') })
    await sql('catalog', `alter role ${reader.name} login`)
    await until(async () => (await app.read()).statusCode === 200)
    expect((await app.read()).json()).toEqual(['a', 'b', 'c'])
  })

  it.each(['catalog', 'file'])('go on soon after the mover is killed (%s)', async (kind) => {
    if (kind === 'catalog') useTimings({ strayFenceMs: 200 })
    const { mover: app, options, move } = await movable(kind)
    const child = startChild(new URL('process.ts', import.meta.url))
    onTestFinished(() => child.stop())
    await child.ask('move', { config: options.config, place: NEW_PLACE, step: 'switch' })
    const held = [app.read(), app.write('refused')]
    await app.inFlight(2)
    await child.stop()

    const [read, write] = await Promise.all(held)
    expect(read.json()).toEqual(['a'])
    expect([write.statusCode, write.headers['retry-after']]).toEqual([503, '1'])
    expect(write.json().message).toContain('Nothing was saved')
    await move()
    await app.write('b')
    expect(await app.tenancy.run('acme', ({ cradle }) => bodies(cradle.db))).toEqual(['a', 'b'])
  })
})

describe('new requests and jobs during a hold', TIME, () => {
  it('get 503 past the first thousand, and the thousand keep to concurrentRequests and get no 429', async () => {
    const { mover, hold } = await movable('object', { limits: { concurrentRequests: 2 } })
    const held = await hold()
    const requests = Array.from({ length: 10 }, () => mover.read())
    const jobs = Array.from({ length: 990 }, () => mover.tenancy.run('acme', () => 'ran'))
    await mover.holding(1000)

    const refused = await mover.read()
    expect([refused.statusCode, refused.headers['retry-after']]).toEqual([503, '1'])
    expect(refused.json().message).toContain('is being moved, and 1000 of its requests and jobs are waiting')
    await held.end()
    expect((await Promise.all(requests)).map(({ statusCode }) => statusCode)).toEqual(Array(10).fill(200))
    expect(new Set(await Promise.all(jobs))).toEqual(new Set(['ran']))
  })

  it('are let go when their client leaves, and get 503 when the app closes', async () => {
    const { serve, hold, stored } = await movable('file')
    const app = await serve()
    const [leaving, staying] = [await dial(app), await dial(app)]
    const held = await hold()

    leaving.send('POST', '/notes/left', 'acme')
    await app.holding(1)
    await leaving.leave()
    await app.holding(0)

    staying.send('POST', '/notes/closed', 'acme')
    const job = app.tenancy.run('acme', () => 'ran').catch((error) => error.code)
    await app.holding(2)
    await app.close()
    await until(() => staying.received() !== '')
    expect(staying.received()).toMatch(/^HTTP\/1.1 503[\s\S]*retry-after: 1[\s\S]*shutting down/)
    expect(await job).toBe('TENANT_UNAVAILABLE')
    await held.end()
    expect(await stored('first')).toEqual(['a'])
  })
})

it('names the statement to run when the mover may not add the column to an older catalog', TIME, async () => {
  const { serve, sql, url, options } = await movable('catalog')
  const writer = await createRole()
  await sql('catalog', `grant usage on schema tenantry to ${writer.name}`)
  await sql('catalog', `grant all on all tables in schema tenantry to ${writer.name}`)
  await sql('catalog', 'alter table tenantry.catalog drop column holds')
  const app = await serve({ config: { ...options.config, catalog: { connectionString: url('catalog', writer) } } })

  await expect(app.tenancy.tenants.move('acme', NEW_PLACE)).rejects.toThrow(
    'Run this once as the owner of the catalog: alter table tenantry.catalog add column if not exists holds jsonb',
  )
  expect((await app.write('b')).json()).toEqual(['a', 'b'])
})
