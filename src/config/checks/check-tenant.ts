import { type ConnectionTarget, readConnectionString } from '../connection-strings/connection-string.js'
import { merge } from '../data.js'
import { checkRoleSecret, type Urls, withOwnRole } from '../own-role.js'
import type { IdentifyConfig, TenantInput, TenantRecord } from '../types.js'
import { checkShared, type Defaults, NO_ENTRIES, NO_NAMES, withId } from './check-defaults.js'
import { checkShape } from './check-shape.js'
import { checkHosts, checkId, checkSchemaName, checkTenantColumn, checkTenantValue } from './names.js'
import { type Path, type Problem, type Report, reportTo, show } from './problems.js'
import { DEFAULT_TENANT_COLUMN, tenantSchema } from './schema.js'
import { expandVariables } from './variables.js'

/** What a tenant is checked against. */
export interface Rules {
  readonly identify: IdentifyConfig
  readonly defaults: Defaults
  readonly catalog: ConnectionTarget | undefined
  /** Where the central database's connection strings lead. */
  readonly central: readonly ConnectionTarget[]
}

export interface CheckedTenant {
  /** Absent with no usable id. If there are problems it has just the sound parts, and serves to find conflicts. */
  readonly record: TenantRecord | undefined
  /** Their paths start at the tenant. */
  readonly problems: Problem[]
}

const ONLY_UNDER = [
  ['schemaName', 'schema'],
  ['sharedSchemas', 'schema'],
  ['sharedTables', 'row'],
] as const

/** Checks one tenant on its own. Variables are expanded, except under the keys in `literal`. */
export function checkTenant(input: unknown, rules: Rules, literal: readonly string[] = NO_NAMES): CheckedTenant {
  const { defaults, identify } = rules
  const problems: Problem[] = []
  const report = reportTo(problems)
  // Counted from where a tenant stands in the file, so that every store has the same limit on nesting.
  const expanded = expandVariables(input, ['tenants', 0], problems, literal)
  for (const [i, problem] of problems.entries()) problems[i] = { ...problem, path: problem.path.slice(2) }
  const { value, broken } = checkShape(tenantSchema, expanded, [], problems)
  const isBroken = (key: keyof Defaults) => broken.has(key) || (!(key in value) && defaults.broken.has(key))

  const checkedId = value.id === undefined ? undefined : checkId(value.id, ['id'], report)
  const id = checkedId ?? '1'
  if (checkedId !== undefined && identify.reserved.includes(id)) {
    const message = `is "${id}", which is reserved. Choose another id, or take it out of identify.reserved.`
    problems.push({ path: ['id'], kind: 'id-reserved', message })
  }

  const isolation = value.isolation ?? defaults.isolation ?? 'database'
  for (const [key, wanted] of ONLY_UNDER) {
    if (value[key] === undefined || isolation === wanted || isBroken('isolation')) continue
    report([key], `means nothing under "${isolation}" isolation. Remove it, or set "isolation": "${wanted}".`)
  }
  const shared = (key: 'sharedSchemas' | 'sharedTables') =>
    value[key] ? checkShared(key, value[key], [], report) : defaults[key]
  const schemaName =
    isolation === 'schema'
      ? checkSchemaName(withId(value.schemaName ?? defaults.schemaName ?? 'tenant_{id}', id), ['schemaName'], report)
      : undefined

  const column = value.tenantColumn ?? defaults.tenantColumn
  // A tenant's own value is exact, even if it has "{id}" in it.
  const tenantValue = value.tenantValue ?? defaults.tenantValue?.split('{id}').join(id)

  checkRoleSecret(value.roleSecret, ['roleSecret'], report)
  const secret = isBroken('roleSecret') ? undefined : (value.roleSecret ?? defaults.roleSecret)
  const known = problems.length
  let urls = checkUrls(id, value, defaults, isBroken, report)
  const hasSoundUrls = problems.length === known && urls.connectionString !== '' && !isBroken('adminConnectionString')
  if (secret && hasSoundUrls && !isBroken('isolation')) urls = withOwnRole(urls, secret, isolation, report)
  const isPlaced = !isBroken('isolation') && !isBroken('schemaName')
  const record: TenantRecord = Object.freeze({
    id,
    name: value.name?.trim() ? value.name : id,
    hosts: value.hosts?.length ? checkHosts(value.hosts, ['hosts'], report) : NO_NAMES,
    settings: value.settings ? merge(defaults.settings, value.settings) : defaults.settings,
    status: value.status ?? defaults.status ?? 'active',
    isolation,
    connectionString: isPlaced ? urls.connectionString : '',
    adminConnectionString: isPlaced ? urls.adminConnectionString : undefined,
    databases: isPlaced ? urls.databases : NO_ENTRIES,
    schemaName,
    sharedSchemas: isolation === 'schema' ? shared('sharedSchemas') : NO_NAMES,
    sharedTables: isolation === 'row' ? shared('sharedTables') : NO_NAMES,
    tenantColumn: column === undefined ? DEFAULT_TENANT_COLUMN : checkTenantColumn(column, ['tenantColumn'], report),
    tenantValue: tenantValue === undefined ? id : checkTenantValue(tenantValue, ['tenantValue'], report),
    limits: value.limits ? merge(defaults.limits, value.limits) : defaults.limits,
    ...(isPlaced && urls.hasOwnRole && { hasOwnRole: true }),
  })
  return { record: checkedId === undefined ? undefined : record, problems }
}

function checkUrls(
  id: string,
  tenant: Partial<TenantInput>,
  defaults: Defaults,
  isBroken: (key: keyof Defaults) => boolean,
  report: Report,
): Urls {
  const check = (path: Path, template: string | undefined) => {
    if (template === undefined) return undefined
    const url = withId(template, id)
    const read = readConnectionString(url)
    if (typeof read !== 'string') return { url, ...read.target }
    report(path, read)
    return undefined
  }
  const checkKey = (key: 'connectionString' | 'adminConnectionString') =>
    isBroken(key) ? undefined : check([key], tenant[key] ?? defaults[key])

  if ((tenant.connectionString ?? defaults.connectionString) === undefined && !isBroken('connectionString')) {
    report(['connectionString'], 'is missing. Give the tenant one, or set defaults.connectionString.')
  }
  const main = checkKey('connectionString')
  let admin = checkKey('adminConnectionString')
  if (main && admin) {
    const isInherited = tenant.adminConnectionString === undefined
    const pair = isInherited && tenant.connectionString !== undefined ? defaults.connectionString : undefined
    const fix = isInherited ? 'It comes from defaults: give the tenant its own.' : 'Both must lead to one database.'
    let problem: string | undefined
    if (admin.database !== main.database) {
      problem = `names the database ${show(admin.database)}, and connectionString ${show(main.database)}.`
    } else if (pair && admin.server !== main.server && serverOf(withId(pair, id)) !== main.server) {
      // A tenant that moved to another server would be migrated, and dropped, on the one that it left.
      problem = "belongs to another server than the tenant's connectionString."
    }
    if (problem) {
      report(['adminConnectionString'], `${problem} ${fix}`)
      admin = undefined
    }
  }

  const further = Object.entries({ ...defaults.databases, ...tenant.databases }).flatMap(([name, template]) => {
    const url = check(['databases', name], template)?.url
    return url === undefined ? [] : [[name, url] as const]
  })
  return {
    connectionString: main?.url ?? '',
    adminConnectionString: admin?.url,
    databases: further.length > 0 ? Object.freeze(Object.fromEntries(further)) : NO_ENTRIES,
  }
}

function serverOf(url: string): string | undefined {
  const read = readConnectionString(url)
  return typeof read === 'string' ? undefined : read.target.server
}
