// A serving process. For each tenant it starts a job at a steady rate, whether or not the last one has ended.
import { createTenancy } from 'fastify-tenantry'

const EVERY_MS = 25

let tenancy
let timer
let figures
let count = 0
const running = new Set()

async function job(id, number, isWrite) {
  const started = performance.now()
  await tenancy.run(id, async ({ cradle: { db } }) => {
    if (!isWrite) return db.execute('select total from orders where id = 1')
    await db.transaction(async (tx) => {
      await tx.execute(`insert into customers (id, name, email) values (${number}, 'New', 'new@example.test')`)
      await tx.execute(`update orders set total = total + 1 where id = ${1 + (number % 3000)}`)
    })
    figures[id].writes++
  })
  figures[id].longestMs = Math.max(figures[id].longestMs, performance.now() - started)
}

const orders = {
  async start({ config, ids, first }) {
    tenancy ??= createTenancy({ config })
    figures = Object.fromEntries(ids.map((id) => [id, { longestMs: 0, writes: 0 }]))
    for (const id of ids) await job(id, 0, false)
    for (const id of ids) figures[id].longestMs = 0
    timer = setInterval(() => {
      count++
      for (const id of ids) {
        for (const isWrite of count % 4 === 0 ? [true, false] : [true]) {
          // A job that fails ends the process, and with it the benchmark.
          const run = job(id, first + count, isWrite).then(() => running.delete(run))
          running.add(run)
        }
      }
    }, EVERY_MS)
    return true
  },
  async stop() {
    clearInterval(timer)
    await Promise.all(running)
    return figures
  },
}

process.on('message', async ({ order, details }) => process.send({ answer: await orders[order](details) }))
process.on('disconnect', () => process.exit())
