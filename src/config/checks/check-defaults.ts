import { readConnectionString } from '../connection-strings/connection-string.js'
import { without } from '../data.js'
import { checkRoleSecret } from '../own-role.js'
import type { TenancyConfig, TenantRecord } from '../types.js'
import { checkShape } from './check-shape.js'
import { checkName, checkSchemaName, checkTenantColumn, checkTenantValue } from './names.js'
import { type Path, type Problem, type Report, reportTo } from './problems.js'
import { DEFAULT_CONNECTIONS, defaultsSchema } from './schema.js'
import { expandVariables } from './variables.js'

type Written = NonNullable<TenancyConfig['defaults']>

/** The file's `defaults`. Every record that says nothing else shares these frozen objects. */
export interface Defaults extends Written {
  readonly settings: TenantRecord['settings']
  readonly limits: TenantRecord['limits']
  readonly sharedSchemas: readonly string[]
  readonly sharedTables: readonly string[]
  /** Keys with a problem. It is reported here, and not again for each tenant. */
  readonly broken: ReadonlySet<unknown>
}

export const NO_NAMES: readonly string[] = Object.freeze([])
export const NO_ENTRIES: Readonly<Record<string, never>> = Object.freeze({})

export function withId(template: string, id: string): string {
  // Joined, so that the result is one flat string and not a tree of pieces.
  return template.trim().split('{id}').join(id)
}

export function checkShared(key: 'sharedSchemas' | 'sharedTables', raws: readonly string[], at: Path, report: Report) {
  const wildcard = key === 'sharedTables' ? raws.findIndex((raw) => raw.trim() === 'public.*') : -1
  if (wildcard >= 0) {
    const message = 'is "public.*", which would share the tenants\' own tables too. List the shared tables one by one.'
    report([...at, key, wildcard], message)
  }
  const most = key === 'sharedTables' ? 127 : undefined
  return Object.freeze([...new Set(raws.map((raw, i) => checkName(raw, [...at, key, i], report, most)))])
}

export function checkDefaults(raw: unknown, allProblems: Problem[]): Defaults {
  const at = ['defaults']
  const problems: Problem[] = []
  const report = reportTo(problems)
  const { value, broken } = checkShape(defaultsSchema, expandVariables(raw, at, problems), at, problems)

  const checkUrl = (path: Path, url: string | undefined) => {
    const read = url === undefined ? undefined : readConnectionString(withId(url, '1'))
    if (typeof read === 'string') report([...at, ...path], read)
  }
  checkUrl(['connectionString'], value.connectionString)
  checkUrl(['adminConnectionString'], value.adminConnectionString)
  for (const [name, url] of Object.entries(value.databases ?? {})) checkUrl(['databases', name], url)
  checkRoleSecret(value.roleSecret, [...at, 'roleSecret'], report)
  if (value.schemaName !== undefined) checkSchemaName(withId(value.schemaName, '1'), [...at, 'schemaName'], report)
  if (value.tenantColumn !== undefined) checkTenantColumn(value.tenantColumn, [...at, 'tenantColumn'], report)
  if (value.tenantValue?.includes('{id}')) checkTenantValue(value.tenantValue, [...at, 'tenantValue'], report)
  else if (value.tenantValue !== undefined) {
    report([...at, 'tenantValue'], 'would give every tenant the same rows. Put {id} in it, or set it on each tenant.')
  }
  const sharedSchemas = checkShared('sharedSchemas', value.sharedSchemas ?? [], at, report)
  const sharedTables = checkShared('sharedTables', value.sharedTables ?? [], at, report)

  for (const problem of problems) allProblems.push(problem)
  const keys = problems.map(({ path }) => String(path[1]))
  return {
    ...(without(value, keys) as Written),
    settings: value.settings ?? NO_ENTRIES,
    limits: Object.freeze({ connections: DEFAULT_CONNECTIONS, concurrentRequests: undefined, ...value.limits }),
    sharedSchemas,
    sharedTables,
    broken: new Set([...broken, ...keys]),
  }
}
