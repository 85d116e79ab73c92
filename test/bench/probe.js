// Measures start-up, reload and heap, each in a process of its own so that no figure inherits another's garbage.
import { readFileSync, writeFileSync } from 'node:fs'
import { setImmediate as tick } from 'node:timers/promises'
import { integer, pgTable, text, timestamp } from 'drizzle-orm/pg-core'
import { createTenancy } from 'fastify-tenantry'
import { services } from './application.js'

async function heap() {
  for (let pass = 0; pass < 3; pass++) {
    await tick()
    globalThis.gc()
  }
  return process.memoryUsage().heapUsed
}

async function started(config, schema) {
  const tenancy = createTenancy({ config, services, ...(schema && { schema }) })
  await tenancy.start()
  return tenancy
}

async function time(work) {
  const start = performance.now()
  const result = await work()
  return [performance.now() - start, result]
}

/** The longest time for which the event loop was held while `work` ran. */
async function longestStall(work) {
  let longest = 0
  let last = performance.now()
  let isDone = false
  const note = () => {
    const now = performance.now()
    longest = Math.max(longest, now - last)
    last = now
  }
  const done = work().finally(() => {
    isDone = true
  })
  while (!isDone) await tick().then(note)
  await done
  return longest
}

async function visit(tenancy, from, to) {
  for (let index = from; index < to; index++) {
    const owner = await tenancy.run(`t${index}`, ({ cradle }) => cradle.db && cradle.checkout.basket.owner)
    if (owner !== `t${index}`) throw new Error(`t${index} got the services of ${owner}.`)
  }
}

function expectCached(tenancy, count) {
  const cached = tenancy.stats().cachedTenants
  if (cached !== count) throw new Error(`${cached} tenants are cached, not ${count}.`)
}

const table = (name) =>
  pgTable(name, { id: integer().primaryKey(), name: text(), note: text(), size: integer(), at: timestamp() })

const orders = {
  async startAndReload({ file }) {
    const [startMs, tenancy] = await time(() => started(file))
    const before = readFileSync(file, 'utf8')
    writeFileSync(file, before.replace('"Tenant 7"', '"Renamed"'))
    const [parseMs] = await time(() => JSON.parse(before))
    const [reloadMs, stallMs] = await time(() => longestStall(() => tenancy.reload()))
    if ((await tenancy.tenants.get('t7')).name !== 'Renamed') throw new Error('The reload changed nothing.')
    writeFileSync(file, before.replace('app_{id}', 'moved_{id}'))
    const defaultsStallMs = await longestStall(() => tenancy.reload())
    await tenancy.close()
    writeFileSync(file, before)
    return {
      startMs,
      reloadMs,
      stallMs,
      defaultsStallMs,
      stall: stallMs / parseMs,
      defaultsStall: defaultsStallMs / parseMs,
    }
  },
  async idle({ file, count }) {
    const before = await heap()
    const tenancy = await started(file)
    const bytes = ((await heap()) - before) / count
    await tenancy.close()
    return bytes
  },
  async active({ file, tables }) {
    const names = Array.from({ length: tables }, (_, index) => `table${index}`)
    const tenancy = await started(
      file,
      tables ? Object.fromEntries(names.map((name) => [name, table(name)])) : undefined,
    )
    await visit(tenancy, 0, 100)
    const before = await heap()
    await visit(tenancy, 100, 1000)
    const bytes = ((await heap()) - before) / 900
    expectCached(tenancy, 1000)
    await tenancy.close()
    return bytes
  },
  async churn({ file, count }) {
    const tenancy = await started(file)
    await visit(tenancy, 0, 2000)
    const before = await heap()
    await visit(tenancy, 2000, 2000 + count)
    const after = await heap()
    expectCached(tenancy, 1000)
    await tenancy.close()
    return { before, after }
  },
}

process.on('message', async ({ order, details }) => process.send({ answer: await orders[order](details) }))
process.on('disconnect', () => process.exit())
