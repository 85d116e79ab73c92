import postgres from 'postgres'
import { type DriverOptions, driverOptions } from '../../config/connection-strings/driver-options.js'
import type { TenantRecord } from '../../config/types.js'
import { describeProblems, inspectIsolation, valueProblems } from '../../database/isolation/isolation-checks.js'
import { ProvisioningFailed } from '../../errors.js'
import type { Wiring } from '../../operations/types.js'
import { TENANT_SETTING } from '../../postgres/markers.js'
import { hasCode } from '../../postgres/sqlstates.js'
import { quoteName } from '../../sql/quoting.js'
import { type Settings, toOptions } from './tenant-environment.js'

const PROTOCOL_VIOLATION = '08P01'

/** The settings that tie another program's sessions to the tenant. It refuses if they would not keep it to its data. */
export async function sessionSettings({ databases, log }: Wiring, record: TenantRecord, own: DriverOptions) {
  const { id, isolation, schemaName, sharedSchemas, tenantValue, connectionString } = record
  const { problems, valueTypes } = await databases.withSessions((sessions) =>
    sessions.open({ record, url: connectionString }, ({ select }) => inspectIsolation(select, record)),
  )
  const all = [...problems, ...valueProblems(tenantValue, valueTypes)]
  if (all.length > 0) {
    throw new ProvisioningFailed(
      `The command was not run, because tenant "${id}" would not be isolated:\n${describeProblems(all)}`,
    )
  }

  const settings: Settings = {
    [TENANT_SETTING]: tenantValue,
    ...(schemaName !== undefined && { search_path: `${[schemaName, ...sharedSchemas].map(quoteName).join()},pg_temp` }),
  }
  if (await arrive(connectionString, own, settings)) return settings
  const cause = `the connection of tenant "${id}" does not carry a session's settings, as happens behind a pooler`
  if (isolation !== 'database') {
    throw new ProvisioningFailed(
      `The command was not run, because ${cause}. It would not see this tenant's data. Run it with the variables set so that the connection string leads to the server itself.`,
    )
  }
  log.warn(`The command runs without ${TENANT_SETTING}, because ${cause}.`)
  return {}
}

/** PgBouncer refuses the start-up parameter `options`, or can be told to drop it silently. */
async function arrive(url: string, own: DriverOptions, settings: Settings): Promise<boolean> {
  const { types, transform, ...plain } = own
  const connection = { ...own.connection, options: toOptions(settings) }
  const sql = postgres({ ...driverOptions(url, { ...plain, connection }), max: 1, prepare: false, fetch_types: false })
  try {
    for (const [name, wanted] of Object.entries(settings)) {
      const [row] = await sql<{ value: string | null }[]>`select current_setting(${name}, true) as value`
      if (row?.value !== wanted) return false
    }
    return true
  } catch (error) {
    if (hasCode(error, PROTOCOL_VIOLATION)) return false
    throw error
  } finally {
    await sql.end({ timeout: 0 })
  }
}
