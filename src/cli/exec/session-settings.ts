import postgres from 'postgres'
import { type DriverOptions, driverOptions } from '../../config/connection-strings/driver-options.js'
import type { TenantRecord } from '../../config/types.js'
import { describeProblems, inspectIsolation, valueProblems } from '../../database/isolation/isolation-checks.js'
import { ProvisioningFailed } from '../../errors.js'
import { checkAdminLeadsHome } from '../../operations/places/identity.js'
import type { Wiring } from '../../operations/types.js'
import { TENANT_SETTING } from '../../postgres/markers.js'
import { ownerUrl } from '../../postgres/places.js'
import { hasCode } from '../../postgres/sqlstates.js'
import { quoteName } from '../../sql/quoting.js'
import { toTenant } from '../../stores/tenant.js'
import type { OpenDeployment } from '../deployment.js'
import { type Settings, tenantEnvironment, toOptions } from './tenant-environment.js'

const PROTOCOL_VIOLATION = '08P01'

/**
 * The environment that ties another program's sessions to the tenant, as its own role or as the admin. It refuses if
 * they would not be kept to the tenant's data.
 */
export async function environmentOf(opened: OpenDeployment, record: TenantRecord, asAdmin: boolean) {
  const { postgres: options } = opened
  const own = (typeof options === 'function' ? options(toTenant(record)) : options) ?? {}
  const url = asAdmin ? ownerUrl(record) : record.connectionString
  const env = await tenantEnvironment(url, own, await sessionSettings(opened, record, url, own))
  return { ...env, TENANT_ID: record.id }
}

async function sessionSettings({ databases, log }: Wiring, record: TenantRecord, url: string, own: DriverOptions) {
  const { id, isolation, schemaName, sharedSchemas, tenantValue } = record
  const { problems, valueTypes } = await databases.withSessions(async (sessions) => {
    if (url !== record.connectionString) await checkAdminLeadsHome(sessions, record)
    return sessions.open({ record, url }, ({ select }) => inspectIsolation(select, record))
  })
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
  if (await arrive(url, own, settings)) return settings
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
