import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { DrizzleQueryError, sql } from 'drizzle-orm'
import { beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest'
import { useClock } from '../../support/clock.js'
import { endless, failureOf, gate, open, provision, terminate, until } from '../fixtures.js'
import { startProxy } from '../proxy.js'
import * as schema from '../schema.js'

const ROLLED_BACK = { code: 'UNIT_OF_WORK_ROLLED_BACK' }
const boom = () => Promise.reject(new Error('boom'))
const ignore = () => {}

let place
const start = (options = {}) => open({ schema, tenants: place.tenants, ...options })
beforeAll(async () => {
  place = await provision('database', 'alter table notes add unique (text) deferrable initially deferred;')
})
beforeEach(() => place.admin('truncate notes'))

describe('a unit of work', () => {
  it('takes no connection until its first query', async () => {
    const { unitOfWork, db, connections } = await start()
    expect(await unitOfWork.run(() => db.transaction(async () => 'nothing'))).toBe('nothing')
    expect(connections().open).toBe(0)
  })

  it('sends a query that its function returns without awaiting, inside the transaction', async () => {
    const { unitOfWork, db } = await start()
    const lazy = () => db.insert(schema.notes).values({ text: 'lazy' })
    const error = await failureOf(unitOfWork.run(lazy, { readOnly: true }))
    expect(error).toBeInstanceOf(DrizzleQueryError)
    expect(error.cause.code).toBe('25006')
  })

  it('is doomed by a failed statement, even one that is caught', async () => {
    const { unitOfWork, add, texts } = await start()
    const error = await failureOf(unitOfWork.run(() => add('lost').then(() => add(null).catch(ignore))))
    expect(error).toMatchObject({ ...ROLLED_BACK, cause: { code: '23502' } })
    expect(await texts()).toEqual([])
  })

  it('is doomed by a joined unit that fails, even one that is caught', async () => {
    const { unitOfWork, add, texts } = await start()
    const error = await failureOf(unitOfWork.run(() => add('lost').then(() => unitOfWork.run(boom).catch(ignore))))
    expect(error).toMatchObject({ ...ROLLED_BACK, cause: { message: 'boom' } })
    expect(await texts()).toEqual([])
  })

  it('fails when a deferred constraint does', async () => {
    const { unitOfWork, add, texts, connections } = await start()
    const error = await failureOf(unitOfWork.run(() => add('twice').then(() => add('twice'))))
    expect(error.code).toBe('23505')
    expect(await texts()).toEqual([])
    await expect.poll(() => connections().open - connections().idle).toBe(0)
  })

  it('waits for a statement that is still in flight, and fails with it', async () => {
    const { unitOfWork, add } = await start()
    expect(await failureOf(unitOfWork.run(() => void add(null).catch(ignore)))).toMatchObject(ROLLED_BACK)
  })

  it('commits no half of a joined unit that is still running', async () => {
    const { unitOfWork, add, texts } = await start()
    const joined = () => add('half').then(() => add('other half').then(boom))
    const error = await failureOf(unitOfWork.run(() => void unitOfWork.run(joined).catch(ignore)))
    expect(error).toMatchObject(ROLLED_BACK)
    expect(await texts()).toEqual([])
  })

  it('refuses all that is left running once it has rolled back', async () => {
    const { unitOfWork, db, add, texts } = await start()
    const later = gate()
    let stragglers
    const run = unitOfWork.run(() => {
      const work = [() => add('a'), () => unitOfWork.run(() => add('b')), () => db.transaction((tx) => add('c', tx))]
      stragglers = [failureOf(add('queued')), ...work.map((straggler) => failureOf(later.opened.then(straggler)))]
      return boom()
    })
    await failureOf(run)
    later.open()
    expect(await Promise.all(stragglers)).toMatchObject(Array(4).fill(ROLLED_BACK))
    expect(await texts()).toEqual([])
  })

  it('lets db go on alone after the commit, and refuses a kept tx', async () => {
    const { db, add, texts } = await start()
    const later = gate()
    const [tx, straggler] = await db.transaction(async (tx) => [tx, later.opened.then(() => add('after'))])
    later.open()
    await straggler
    expect(await failureOf(add('kept', tx))).toMatchObject({ code: 'SCOPE_CLOSED' })
    expect(await texts()).toEqual(['after'])
  })

  it('holds back a statement that arrives during the commit, and refuses it if the commit fails', async () => {
    const proxy = await startProxy()
    const { unitOfWork, add, texts } = await start({ tenants: behind(proxy) })
    const committing = gate()
    proxy.onSend = (chunk) => void (chunk.includes('commit') && committing.open())
    let straggler
    const run = unitOfWork.run(async () => {
      straggler = failureOf(committing.opened.then(() => add('straggler')))
      await Promise.all([add('twice'), add('twice')])
    })
    await failureOf(run)
    expect(await straggler).toMatchObject(ROLLED_BACK)
    expect(await texts()).toEqual([])
  })

  it("never takes in another tenant's db, or the tenant's other databases", async () => {
    const [acme, globex] = place.tenants
    const tenants = [{ ...acme, databases: { again: acme.connectionString } }, globex]
    const { unitOfWork, databases, of, add, texts } = await start({ tenants })
    const other = await of('globex')
    const run = unitOfWork.run(async () => {
      await Promise.all([other.add('globex'), add('outside', databases.again)])
      await databases.again.transaction(() => add('inside'))
      await boom()
    })
    await failureOf(run)
    expect([await texts(), await other.texts()]).toEqual([['outside'], ['globex']])
  })

  it("commits on its own with propagation 'new'", async () => {
    const { unitOfWork, add, texts } = await start()
    const audit = () => unitOfWork.run(() => add('audit'), { propagation: 'new' })
    await failureOf(unitOfWork.run(() => add('lost').then(audit).then(boom)))
    expect(await texts()).toEqual(['audit'])
  })

  it("says why when units nest deeper than the tenant's share", async () => {
    const tenants = [{ ...place.tenants[0], limits: { connections: 1 } }]
    const clock = useClock()
    const { unitOfWork, add, connections } = await start({ tenants, pool: { acquireTimeoutMs: 20_000 } })
    const deeper = () => unitOfWork.run(() => add('deeper'), { propagation: 'new' })
    const added = gate()
    const failure = failureOf(unitOfWork.run(() => add('outer').then(added.open).then(deeper)))
    await added.opened
    await until(() => expect(connections().waiting).toBe(1))
    clock.skip(20_000)
    const error = await failure
    expect(error.code).toBe('TENANT_UNAVAILABLE')
    expect(error.message).toMatch(/propagation 'new'.*limits\.connections/)
  })

  it('refuses to join a unit that runs at a weaker isolation level', async () => {
    const { unitOfWork, db } = await start()
    const strict = { isolationLevel: 'serializable' }
    for (const inner of [() => unitOfWork.run(ignore, strict), () => db.transaction(ignore, strict)]) {
      expect((await failureOf(unitOfWork.run(inner))).message).toMatch(/"serializable" inside .* "read committed"/)
      await unitOfWork.run(inner, strict)
    }
  })

  it('refuses an option that it does not know, or a value that is not one', async () => {
    const { unitOfWork, db } = await start()
    const bad = [
      { isolation: 'serializable' },
      { isolationLevel: 'x; drop' },
      { retries: -1 },
      { timeoutMs: 2 ** 31 },
      5,
    ]
    const runs = [...bad.map((options) => unitOfWork.run(ignore, options)), db.transaction(ignore, bad[1])]
    expect(await Promise.all(runs.map(failureOf))).toMatchObject(Array(6).fill({ code: 'CONFIG_INVALID' }))
  })
})

describe('retries', () => {
  it('run the outermost unit again after a serialization failure, and tell of each attempt', async () => {
    const events = []
    const listener = (event) => events.push(event)
    subscribe('tenantry:unit:end', listener)
    onTestFinished(() => void unsubscribe('tenantry:unit:end', listener))
    const { unitOfWork, db, add, texts } = await start()
    await add('start')
    const calls = []
    const append = () => db.update(schema.notes).set({ text: sql`text || '!'` })
    const work = async () => {
      unitOfWork.afterCommit(() => calls.push('committed'))
      await texts()
      if (calls.push('run') === 1) await place.admin("update notes set text = 'rival'")
      await unitOfWork.run(append, { retries: 5 })
    }
    await unitOfWork.run(work, { isolationLevel: 'repeatable read', retries: 1 })
    expect(calls).toEqual(['run', 'run', 'committed'])
    expect(await texts()).toEqual(['rival!'])
    expect(events).toMatchObject([
      { tenantId: 'acme', outcome: 'rollback', attempt: 1 },
      { tenantId: 'acme', outcome: 'commit', attempt: 2 },
    ])
  })

  it.each([
    ['40P01', 3],
    ['23505', 1],
  ])('after error %s make %i attempts of a possible 3', async (code, expected) => {
    const { unitOfWork, db } = await start()
    let attempts = 0
    const work = () => {
      attempts++
      return db.execute(`do $$ begin raise sqlstate '${code}'; end $$`)
    }
    expect((await failureOf(unitOfWork.run(work, { retries: 2 }))).cause.code).toBe(code)
    expect(attempts).toBe(expected)
  })
})

describe('timeoutMs', () => {
  it('frees the connection of a unit whose function never settles', async () => {
    const { unitOfWork, add, texts } = await start({ pool: { maxConnections: 1 } })
    const run = unitOfWork.run(() => add('lost').then(() => gate().opened), { timeoutMs: 50 })
    expect(await failureOf(run)).toMatchObject(ROLLED_BACK)
    expect(await texts()).toEqual([])
  })

  it('ends a unit whose server has stopped answering', async () => {
    const proxy = await startProxy()
    const options = { tenants: behind(proxy), postgres: { cancel_timeout: 0.2 } }
    const { unitOfWork, add, pid, connections } = await start(options)
    // Otherwise the time could run out before there is a connection to send the insert on.
    await pid()
    proxy.onSend = (chunk) => (chunk.includes('insert') ? 'hang' : undefined)
    expect(await failureOf(unitOfWork.run(() => add('lost'), { timeoutMs: 50 }))).toMatchObject(ROLLED_BACK)
    await until(() => expect(connections().open).toBe(0))
  })
})

describe('afterCommit', () => {
  it('runs callbacks in order, outside every unit, and logs one that throws', async () => {
    const { unitOfWork, add, texts, logs } = await start()
    const inner = () => {
      unitOfWork.afterCommit(() => add('first'))
      unitOfWork.afterCommit(boom)
      unitOfWork.afterCommit(() => add('second'))
      return add('unit')
    }
    await failureOf(unitOfWork.run(() => unitOfWork.run(inner, { propagation: 'new' }).then(boom)))
    expect(await texts()).toEqual(['unit', 'first', 'second'])
    expect(logs).toMatchObject([{ message: 'An afterCommit callback failed', err: { message: 'boom' } }])
  })

  it('drops the callbacks of what rolled back, and runs one at once outside a unit', async () => {
    const { unitOfWork, db } = await start()
    const calls = []
    const note = async (name) => unitOfWork.afterCommit(() => calls.push(name))
    await note('no unit')
    await failureOf(unitOfWork.run(() => db.transaction(() => note('unit rolled back')).then(boom)))
    await unitOfWork.run(async () => {
      await failureOf(db.transaction(() => note('savepoint rolled back').then(boom)))
      await db.transaction(() => note('savepoint released'))
      expect(calls).toEqual(['no unit'])
    })
    expect(calls).toEqual(['no unit', 'savepoint released'])
  })
})

describe('a lost connection', () => {
  const UNAVAILABLE = { code: 'TENANT_UNAVAILABLE', statusCode: 503 }

  it.each(['a statement', 'the commit'])('fails %s that follows, which reaches no other backend', async (next) => {
    const { unitOfWork, add, texts, pid, logs } = await start({ pool: { maxConnections: 1 } })
    const run = unitOfWork.run(async () => {
      await add('before')
      await terminate(await pid())
      if (next === 'a statement') await add('after')
    })
    const error = await failureOf(run)
    expect(error).toMatchObject(UNAVAILABLE)
    expect(error.message).not.toMatch(/127\.0\.0\.1|insert/)
    expect(logs).toMatchObject([{ message: 'Lost the connection to the database', err: expect.any(Error) }])
    expect(await texts()).toEqual([])
  })

  it('fails a statement that is running on its own', async () => {
    const { db, pid } = await start()
    const { text, running } = endless()
    const backend = await pid()
    const failure = failureOf(db.execute(text))
    await until(async () => expect(await running()).toBe(1))
    await terminate(backend)
    expect(await failure).toMatchObject({ ...UNAVAILABLE, cause: { code: '57P01' } })
    expect(await pid()).not.toBe(backend)
  })

  it('during the commit says that the outcome is unknown, and neither retries nor calls back', async () => {
    const proxy = await startProxy()
    const { unitOfWork, add, texts } = await start({ tenants: behind(proxy) })
    proxy.onSend = (chunk) => (chunk.includes('commit') ? 'cut after' : undefined)
    const work = () => {
      unitOfWork.afterCommit(() => add('called back'))
      return add('saved')
    }
    const error = await failureOf(unitOfWork.run(work, { retries: 3 }))
    expect(error).toMatchObject({ ...UNAVAILABLE, message: expect.stringContaining('may or may not') })
    expect(await texts()).toEqual(['saved'])
  })
})

function behind(proxy) {
  return [{ id: 'acme', connectionString: proxy.through(place.url) }]
}
