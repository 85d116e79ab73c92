import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'
import { asSuperuser, CAP, PLACES, ROLE, TENANTS } from './deployment.js'
import { plan, send } from './traffic.js'
import { STORED_TIME } from './type-change.js'

/** Asks Postgres itself. A backend counts when two looks in a row find it, since one that was killed lingers a moment. */
export async function watchCap({ server, progress, isDone, report }) {
  const sql = postgres(`${server.url}/postgres`, { max: 1, backoff: false, onnotice: () => {} })
  let previous = new Set()
  while (!isDone()) {
    const look = sql`select pid from pg_stat_activity where usename = ${ROLE} and backend_type = 'client backend'`
    const pids = (await look.catch(() => [])).map(({ pid }) => pid)
    const count = pids.filter((pid) => previous.has(pid)).length
    if (count > CAP) report('cap', `Postgres saw ${count} connections under a cap of ${CAP}`)
    progress.mostConnections = Math.max(progress.mostConnections, count)
    previous = new Set(pids)
    await sleep(40)
  }
  await sql.end({ timeout: 1 })
}

/** Waits for `look` to find nothing, and gives what it still finds at the deadline. */
export async function remaining(look, patienceMs) {
  const deadline = Date.now() + patienceMs
  for (;;) {
    const found = await look()
    if (found.length === 0 || Date.now() > deadline) return found
    await sleep(50)
  }
}

export async function tenantsNotServed(port) {
  const answers = await Promise.all(TENANTS.map(({ id }) => send(port, false, { path: '/read', tenant: id })))
  return answers.flatMap(({ status, body }, index) =>
    status === 200 ? [] : [`${TENANTS[index].id} gets ${status} ${body}`],
  )
}

export async function backends(server, { unlessIdle }) {
  const rows = await asSuperuser(
    server,
    'postgres',
    (sql) => sql`select state from pg_stat_activity where usename = ${ROLE}`,
  )
  return rows.filter(({ state }) => !(unlessIdle && state === 'idle')).map(({ state }) => `a backend that is ${state}`)
}

/** Reads every row as a superuser, and compares it with the request that wrote it. */
export async function auditRows({ server, seed, progress, report }) {
  const missing = new Set(progress.acknowledged)

  function check(place, { op, parts, owners }) {
    const { tenant, path, failure } = plan(seed, op)
    const home = TENANTS.find(({ id }) => id === tenant)
    const what = `request ${op} (${path} as ${tenant})`
    if (`${home?.database}.${home?.table}` !== place || owners.some((owner) => owner !== tenant)) {
      report('crossing', `${what} left rows in ${place} that belong to ${owners}`)
    } else missing.delete(op)
    if (failure) report('atomicity', `${what} failed (${failure}) and left parts ${parts}`)
    else if (parts !== '1,2') report('atomicity', `${what} left parts ${parts} in ${place}`)
  }

  for (const { database, table } of PLACES) {
    const place = `${database}.${table}`
    await asSuperuser(server, database, async (sql) => {
      const writes = sql.unsafe(`
        select op, string_agg(part::text, ',' order by part) as parts, array_agg(owner) || array_agg(tenant_id) as owners
        from ${table} where op >= 0 group by op`)
      for await (const rows of writes.cursor(5000)) for (const row of rows) check(place, row)

      const times = await sql.unsafe(`
        select at_type as type, to_char(at, 'HH24:MI') as time, count(*) from ${table} where op >= 0 group by 1, 2`)
      for (const { type, time, count } of times) {
        if (time !== STORED_TIME[type])
          report('values', `${count} rows of ${place} got ${time} as a ${type}, and not ${STORED_TIME[type]}`)
      }
    })
  }
  for (const op of missing) report('acknowledged', `request ${op} was told of success, and its rows are not there`)
}
