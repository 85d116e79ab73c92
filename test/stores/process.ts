import { setTimeout as sleep } from 'node:timers/promises'
import { openDirectory } from '../../src/stores/open-directory.js'

const ignore = () => {}
let directory
let finish

const orders = {
  async open(config) {
    await directory?.close()
    directory = await openDirectory({ config, onChange: ignore, log: { info: ignore, warn: ignore, error: ignore } })
  },
  /** Answers when provisioning has begun, and goes on at `finish`. */
  begin: (tenant) =>
    new Promise((resolve, reject) => {
      const provision = () =>
        new Promise((provisioned) => {
          finish = () => {
            provisioned()
            return created
          }
          resolve('provisioning')
        })
      const created = directory.create(tenant, provision)
      created.catch(reject)
    }),
  finish: () => finish(),
  create: (tenant) => directory.create(tenant, async () => {}),
  update: ([id, changes]) => directory.update(id, changes),
  /** Looks as a request does, and so never makes the directory read its store. */
  async until([id, status]) {
    while (directory.byId(id)?.status !== status) await sleep(10)
    return status
  },
  /** The heap that stays after tenants were loaded and reloaded, for each. */
  async weigh(config) {
    // The least of several samples, because the directory reads a file that has just changed again, in the background.
    const heap = async () => {
      let least = Number.POSITIVE_INFINITY
      for (let sample = 0; sample < 15; sample++) {
        await sleep(100)
        globalThis.gc()
        const { heapUsed, external } = process.memoryUsage()
        least = Math.min(least, heapUsed + external)
      }
      return least
    }
    const before = await heap()
    await orders.open(config)
    await directory.reload()
    return ((await heap()) - before) / (await directory.list()).length
  },
  /** Leaves the directory open, and the process with nothing else to do. */
  leave: () => process.channel.unref(),
}

process.on('message', async ({ order, details }) => {
  const answer = await Promise.resolve(orders[order](details)).catch(({ code, message }) => ({ code, message }))
  process.send({ answer })
})
process.on('disconnect', () => process.exit())
