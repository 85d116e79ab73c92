import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import { ownRoleOf } from '../../config/own-role.js'
import type { TenantRecord } from '../../config/types.js'
import { SLOTS } from '../../database/pool/capacity-monitor.js'
import { quote } from '../../errors.js'
import type { DatabaseIdentity } from '../../postgres/database-identity.js'
import { readIdentity } from '../../postgres/database-identity.js'
import { isDirect } from '../../postgres/select.js'
import { explain, hasCode, isMissingDatabase } from '../../postgres/sqlstates.js'
import { groupBy } from '../operation.js'
import type { Operation } from '../types.js'
import { type Finding, idsOf } from './finding.js'
import { isolationFindings } from './isolation.js'

/** One of a tenant's connection strings. */
export interface Use {
  record: TenantRecord
  key: string
  url: string
}

/** What one connection string led to. */
export interface Probe {
  uses: readonly [Use, ...Use[]]
  findings: Finding[]
  /** Why it was not reached. */
  error?: unknown
  reached?: DatabaseIdentity & { slots: number; maxConnections: number; isDirect: boolean }
}

export function usesOf(record: TenantRecord): Use[] {
  const { connectionString, adminConnectionString, databases } = record
  const further = Object.entries(databases).map(([name, url]) => [`databases.${name}`, url] as const)
  return [...Object.entries({ connectionString, adminConnectionString }), ...further].flatMap(([key, url]) =>
    url === undefined ? [] : { record, key, url },
  )
}

/** Connects once for all the `uses` of a connection string. */
export async function probe({ sessions, schema }: Operation, uses: Probe['uses']): Promise<Probe> {
  const [{ record, url }] = uses
  const served = uses.filter(({ key }) => key !== 'adminConnectionString').map((use) => use.record)
  try {
    return await sessions.open({ record, url }, async (session) => {
      const { sql, select } = session
      const [limit] = await sql.unsafe<{ slots: number; size: number }[]>(
        `select ${SLOTS} as slots, pg_catalog.current_setting('max_connections')::int as size`,
      )
      const reached = {
        ...(await readIdentity(select)),
        slots: limit?.slots ?? 0,
        maxConnections: limit?.size ?? 0,
        isDirect: await isDirect(sql),
      }
      return { uses, reached, findings: await isolationFindings(session, served, schema) }
    })
  } catch (error) {
    return { uses, findings: [], error }
  }
}

/** What the probes found, in their order. One cause on one server is one finding, however many URLs it fails. */
export function probeFindings(probes: readonly Probe[]): Finding[] {
  const failures = probes
    .filter(({ reached }) => !reached)
    .map(({ uses, error }) => {
      const { server, database, user } = parseConnectionString(uses[0].url)
      const said = explain(error)
      const fix = connectionFix(error, uses[0])
      const cause = [server, said.replace(/"[^"]*"/g, '""'), fix].join('\0')
      return { uses, server, database, user, said, fix, cause }
    })
  const byFirst = new Map([...groupBy(failures, ({ cause }) => cause).values()].map((alike) => [alike[0].uses, alike]))
  return probes.flatMap((each): Finding | Finding[] => {
    const alike = byFirst.get(each.uses)
    if (alike === undefined) return each.findings
    const [{ uses, server, database, user, said, fix }] = alike
    const first = `Can't use ${quote(`${server}/${database}`, 330)} as ${quote(user)} (${uses[0].key}): ${said}`
    const others = alike.length - 1
    const rest = `${others} more connection ${others === 1 ? 'string' : 'strings'} to that server`
    const tenants = idsOf(alike.flatMap((each) => each.uses.map((use) => use.record)))
    const problem = others === 0 ? first : `${first}\nThe same goes for ${rest}.`
    return { severity: 'error', check: 'connection', tenants, problem, fix }
  })
}

function connectionFix(error: unknown, { record, key }: Use): string {
  if (isMissingDatabase(error)) return 'Correct its name, or run: tenantry migrate --create-databases'
  if (key === 'connectionString' && ownRoleOf(record) !== undefined && hasCode(error, '28P01', '42501')) {
    return "If roleSecret is right here, make the tenants' roles and set their passwords: tenantry migrate"
  }
  if (hasCode(error, '28P01', '28000')) return "Correct the user or the password, or the server's pg_hba.conf."
  if (hasCode(error, '42501')) return 'Grant the role CONNECT on the database.'
  if (hasCode(error, '53300'))
    return 'Raise the connection limit of the server, the role or the database, or set a lower pool.maxConnections.'
  return 'Check the host, the port and sslmode, and that the server is up.'
}
