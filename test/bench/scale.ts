import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { startChild } from '../support/child.js'
import { tenantIds } from './data.js'
import { measureImport } from './import-cost.js'
import { measureManyTables } from './many-tables.js'
import { measureMigrationGrowth } from './migration-growth.js'
import { race, summaries } from './race.js'
import { measureSignUp } from './sign-up.js'
import { measureStreams } from './streams.js'
import { measureTransfer } from './transfer/measure-transfer.js'

const SIZES = [10_000, 100_000]

async function probe(order, details) {
  const child = startChild(new URL('probe.js', import.meta.url), { execArgv: ['--expose-gc'] })
  return child.ask(order, details).finally(child.stop)
}

/** Lends `work` a function that writes a tenants file, in which each tenant has a name, a host and a setting. */
async function withFiles(work) {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-bench-'))
  function write(count) {
    const file = join(folder, `${count}.json`)
    const tenants = tenantIds(count).map((id, index) => ({
      id,
      name: `Tenant ${index}`,
      hosts: [`portal.${id}.test`],
      settings: { plan: index % 10 ? 'free' : 'pro' },
    }))
    const defaults = { connectionString: 'postgres://unused@127.0.0.1:1/app_{id}' }
    writeFileSync(file, JSON.stringify({ identify: { domains: ['example.test'] }, defaults, tenants }, null, 2))
    return file
  }
  return work(write).finally(() => rmSync(folder, { recursive: true }))
}

const growth = (_data, options) =>
  withFiles(async (write) => {
    const sizes = SIZES.map((count) => ({ count, file: write(count), samples: [] }))
    for (let round = 0; round < Math.min(options.rounds, 3); round++) {
      for (const { file, samples } of sizes) samples.push(await probe('startAndReload', { file }))
    }
    const entries = sizes.map(({ count, file }) => ({
      name: `${count} tenants`,
      job: { module: 'tenantry', route: 'services', file },
      ids: Array.from({ length: 100 }, (_, index) => `t${(index * count) / 100}`),
    }))
    const requests = await race(entries, { ...options, baseline: entries[0].name })
    return sizes.map(({ count, samples }, index) => ({
      count,
      ...summaries(samples),
      cpu: requests[index].cpu,
    }))
  })

const memory = () =>
  withFiles(async (write) => ({
    idle: await probe('idle', { file: write(100_000), count: 100_000 }),
    active: await probe('active', { file: write(1000), tables: 0 }),
    activeWithSchema: await probe('active', { file: write(1000), tables: 100 }),
    churn: await probe('churn', { file: write(22_000), count: 20_000 }),
  }))

const pooling = (label, kind, route, count, pool) => async (data, options) => {
  const job = { module: 'tenantry', route, pool, tenants: await data.tenants(kind, count) }
  const entries = ['even', 'skewed'].map((traffic) => ({ name: traffic, traffic, job, ids: tenantIds(count) }))
  return {
    label,
    results: await race(entries, {
      ...options,
      rounds: Math.min(options.rounds, 3),
      seconds: options.seconds * 2,
      warmUps: 2,
    }),
  }
}

export const scales = {
  import: measureImport,
  signup: measureSignUp,
  transfer: measureTransfer,
  growth,
  memory,
  databases: pooling('100 databases, cap of 20', 'database', 'select', 100, { maxConnections: 20 }),
  schemas: pooling('1,000 schemas, default cap', 'schema', 'schema', 1000),
  migrations: () => measureMigrationGrowth(),
  tables: measureManyTables,
  streams: measureStreams,
}
