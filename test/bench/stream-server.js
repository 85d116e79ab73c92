// One download in a process of its own, so that the process's peak memory is that download's.
import { once } from 'node:events'
import { get } from 'node:http'
import { Readable } from 'node:stream'
import Fastify from 'fastify'
import tenantry from 'fastify-tenantry'
import { peakBytes } from './peak-memory.js'

const [connectionString, way, rows] = process.argv.slice(2)
const query = `select n, repeat(md5(n::text), 6) as text from (select generate_series(1, ${Number(rows)}) as n) numbers`
const toCsv = (batch) => batch.map(({ n, text }) => `${n},${text}\n`).join('')

const ways = {
  copy: (sql) => sql.unsafe(`copy (${query}) to stdout csv`).readable(),
  cursor: (sql) => Readable.from(sql.unsafe(query).cursor(1000)).map(toCsv),
  whole: async (sql) => toCsv(await sql.unsafe(query)),
}

const app = Fastify()
await app.register(tenantry, {
  config: { identify: { header: 'x-tenant' }, tenants: [{ id: 'acme', connectionString }] },
})
app.get('/', (request) => ways[way](request.diScope.cradle.db.$client))
const url = await app.listen({ host: '127.0.0.1', port: 0 })

const [response] = await once(get(url, { headers: { 'x-tenant': 'acme' }, agent: false }), 'response')
let lines = 0
for await (const chunk of response) {
  for (let at = chunk.indexOf(10); at >= 0; at = chunk.indexOf(10, at + 1)) lines++
}
await app.close()
console.log(JSON.stringify({ lines, peakBytes: peakBytes() }))
