import { eq } from 'drizzle-orm'
import { integer, pgTable, text } from 'drizzle-orm/pg-core'
import postgres from 'postgres'
import { startServer } from '../support/server.js'
import { summary } from './race.js'

const notes = pgTable('notes', { id: integer().primaryKey(), body: text() })
const IDS = ['acme', 'globex', 'initech', 'umbrella']
const AT_ONCE = 16
const JOBS_IN_A_TURN = 800
const TURNS_IN_A_ROUND = 6
const MOST = 1.05

const QUERIES = {
  'A select by key': (db) => db.select().from(notes).where(eq(notes.id, 1)),
  'A relational query': (db) => db.query.notes.findMany({ where: eq(notes.id, 1) }),
}

/**
 * The CPU of a job with one query through `tenancy.db`, against the same through the cradle's `db`. There is no HTTP
 * to thin the difference out. Both take short turns in one process, so that its luck falls on both.
 */
export async function measureCurrentDb(_data, { rounds }) {
  // Only now, since the benchmark builds the package first.
  const { createTenancy } = await import('fastify-tenantry')
  const server = await startServer()
  const tenants = IDS.map((id) => ({ id, connectionString: `${server.url}/${id}` }))
  const tenancy = createTenancy({ config: { tenants }, schema: { notes } })
  const { db } = tenancy

  async function turn(job) {
    const before = process.cpuUsage()
    let left = JOBS_IN_A_TURN
    const worker = async () => {
      while (left-- > 0) {
        const id = IDS.at(left % IDS.length)
        if ((await tenancy.run(id, job))[0].body !== id) throw new Error(`Tenant ${id} got another's row.`)
      }
    }
    await Promise.all(Array.from({ length: AT_ONCE }, worker))
    const { user, system } = process.cpuUsage(before)
    return (user + system) / JOBS_IN_A_TURN
  }

  async function compare(query, turns) {
    const jobs = { cradle: ({ cradle }) => query(cradle.db), current: () => query(db) }
    const samples = []
    while (samples.length < turns) {
      const sample = {}
      for (const way of samples.length % 2 ? ['cradle', 'current'] : ['current', 'cradle'])
        sample[way] = await turn(jobs[way])
      samples.push(sample)
    }
    const of = (figure) => summary(samples.map(figure))
    return {
      cradle: of((one) => one.cradle),
      current: of((one) => one.current),
      ratio: of((one) => one.current / one.cradle),
    }
  }

  try {
    const sql = postgres(`${server.url}/postgres`, { max: 1 })
    for (const id of IDS) await sql.unsafe(`create database ${id}`)
    await sql.end()
    for (const id of IDS) {
      await tenancy.run(id, () =>
        db.execute(`create table notes (id int primary key, body text); insert into notes values (1, '${id}')`),
      )
    }
    const results = []
    for (const [label, query] of Object.entries(QUERIES)) {
      await compare(query, TURNS_IN_A_ROUND)
      results.push({ label, ...(await compare(query, rounds * TURNS_IN_A_ROUND)) })
    }
    return results
  } finally {
    await tenancy.close()
    await server.destroy()
  }
}

export function currentDbTable(results) {
  const rows = results.map(({ label, cradle, current, ratio }) => [
    label,
    cradle.median.toFixed(0),
    current.median.toFixed(0),
    ratio.median.toFixed(2),
  ])
  const head = ['One job with', "The cradle's `db`, µs of CPU", '`tenancy.db`, µs of CPU', 'Ratio']
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n')
}

export const currentDbVerdicts = (results) =>
  results.map(
    ({ label, ratio: { median } }) =>
      `${median <= MOST ? 'met   ' : 'MISSED'}  ${label} through tenancy.db, CPU: ${median.toFixed(2)}, at most ${MOST}`,
  )
