import { LONGEST_NAME } from '../connection-strings/connection-string.js'
import { normalizeHost } from '../hosts.js'
import { normalizeId } from '../ids.js'
import { type Path, type Report, show } from './problems.js'

/** Where the catalog keeps its tables. */
export const CATALOG_SCHEMA = 'tenantry'

const NOT_A_TENANTS = new Set(['information_schema', '$user', 'drizzle', CATALOG_SCHEMA])

export function checkId(raw: string, path: Path, report: Report): string | undefined {
  const id = normalizeId(raw)
  if (id === undefined) report(path, `is ${show(raw)}, and must be 1 to 63 of a-z, 0-9, "_" and "-".`)
  return id
}

export function checkHosts(raws: readonly string[], path: Path, report: Report): readonly string[] {
  const hosts = new Set<string>()
  raws.forEach((raw, i) => {
    const host = normalizeHost(raw)
    if (host === undefined) {
      const hint = /^\s*[*.]/.test(raw)
        ? 'There are no wildcards: example.com in identify.domains gives each tenant <id>.example.com.'
        : 'Write the name alone, such as portal.example.com.'
      report([...path, i], `is ${show(raw)}, which is not a host name. ${hint}`)
    } else if (hosts.has(host)) report([...path, i], `repeats the host "${host}".`)
    else hosts.add(host)
  })
  return Object.freeze([...hosts])
}

/** Checks the name of a schema, table or column, which is used as written, and so in its own case. */
export function checkName(raw: string, path: Path, report: Report, most = LONGEST_NAME): string {
  const name = raw.trim()
  if (name === '' || /[\p{Cc}\p{Cs}]/u.test(name)) report(path, 'must be a name, with no control characters.')
  else if (Buffer.byteLength(name) > most) {
    report(path, `gives ${show(name)}, which is over Postgres's ${LONGEST_NAME} bytes. Use a shorter id or name.`)
  } else if (name === '$user') report(path, 'is "$user", which stands for another schema. Write its name.')
  return name
}

const LONGEST_VALUE = 255
const SYSTEM_COLUMNS = new Set(['tableoid', 'xmin', 'cmin', 'xmax', 'cmax', 'ctid'])

export function checkTenantColumn(raw: string, path: Path, report: Report): string {
  const name = checkName(raw, path, report)
  if (SYSTEM_COLUMNS.has(name)) report(path, `is ${show(name)}, which is a column of Postgres's own. Choose another.`)
  else if (name.includes('{id}')) report(path, 'has "{id}", but tenants share the column. Write its name.')
  return name
}

/** A value is compared with stored rows exactly, so what looks like a slip is refused rather than mended. */
export function checkTenantValue(value: string, path: Path, report: Report): string {
  if (value.trim() === '') report(path, "is empty. Write what the tenant's rows hold, or leave it out to use the id.")
  else if (/[\p{Cc}\p{Cs}]/u.test(value)) report(path, 'must be text with no control characters.')
  else if (value !== value.trim())
    report(path, `is ${show(value)}, which starts or ends with a space. Remove the space.`)
  else if ([...value].length > LONGEST_VALUE) report(path, `must be at most ${LONGEST_VALUE} characters long.`)
  return value
}

export function checkSchemaName(raw: string, path: Path, report: Report): string {
  const name = raw.trim()
  if (!NOT_A_TENANTS.has(name) && !name.startsWith('pg_')) return checkName(name, path, report)
  report(path, `gives the schema ${show(name)}, which Postgres, drizzle or the catalog needs. Choose another.`)
  return name
}
