import type { AddressInfo } from 'node:net'
import { fileURLToPath } from 'node:url'
import { buildApp } from './app.js'
import { openServer, rowServer, writeEnvFile } from './database.js'
import { createNotesTenancy } from './tenancy.js'

const stop = new AbortController()
const stopped = new Promise((resolve) => stop.signal.addEventListener('abort', resolve))
// Ctrl-C arrives twice, from the terminal and from npm, so a second signal can't mean "hurry".
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stop.abort())
// An npm that is killed passes nothing on, and would leave this process holding the port.
if (process.env.npm_lifecycle_event === 'start') {
  const npm = process.ppid
  setInterval(() => process.ppid !== npm && stop.abort(), 200).unref()
}

async function main() {
  const port = readPort(process.env.PORT?.trim() || '3000')
  const isOwnServer = !process.env.DATABASE_SERVER
  const server = await openServer()
  try {
    // The tenants file reads these two.
    process.env.DATABASE_SERVER = server.url
    process.env.ROW_DATABASE_SERVER ||= await rowServer(server.url)
    if (isOwnServer) writeEnvFile()
    await serve(port)
  } finally {
    await server.close()
  }
}

async function serve(port: number) {
  const tenancy = createNotesTenancy(
    process.env.TENANTS_FILE || fileURLToPath(new URL('../tenants.example.json', import.meta.url)),
  )
  const app = buildApp(tenancy, { logger: { level: process.env.LOG_LEVEL || 'warn' } })
  try {
    await app.ready()
    const report = await tenancy.migrate({ createDatabases: true })
    const failures = report.targets.filter((target) => target.status === 'failed')
    if (!report.ok) throw new Error(failures.map(({ tenants, error }) => `${tenants.join(', ')}: ${error}`).join('\n'))
    if (stop.signal.aborted) return

    await app.listen({ host: '127.0.0.1', port }).catch((error) => {
      if (error.code !== 'EADDRINUSE') throw error
      throw new Error(`Port ${port} is in use. Choose another, as in: PORT=${(port % 65_535) + 1} npm start`)
    })
    console.log(invitation((app.server.address() as AddressInfo).port))
    await stopped
  } finally {
    await app.close()
  }
}

function readPort(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) <= 65_535) return Number(text)
  throw new Error(`PORT must be a number from 0 to 65535, not ${JSON.stringify(text)}.`)
}

const invitation = (port: number) => `
Listening on http://127.0.0.1:${port}. Ctrl-C stops it. Try:

  # Write a note as acme. Globex does not see it.
  curl http://acme.localhost:${port}/notes -H 'content-type: application/json' -d '{"text":"Hello"}'
  curl http://acme.localhost:${port}/notes
  curl http://globex.localhost:${port}/notes

  # A header names the tenant too. acme and globex have a database each, initech a schema, hooli and umbrella rows.
  curl http://127.0.0.1:${port}/whoami -H 'x-tenant-id: initech'

  # The repeated tag is refused, and the note is rolled back with it.
  curl http://hooli.localhost:${port}/notes -H 'content-type: application/json' -d '{"text":"Oops","tags":["a","a"]}'
`

await main().catch((error) => {
  // Ctrl-C during the first start also ends the program that prepares the database, which is no failure.
  if (stop.signal.aborted) return
  console.error(error instanceof Error ? error.message : error)
  process.exitCode = 1
})
