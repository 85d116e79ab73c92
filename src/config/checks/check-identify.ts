import { isIP } from 'node:net'
import type { IdentifyConfig } from '../types.js'
import { checkShape } from './check-shape.js'
import { checkHosts, checkId, type Report } from './names.js'
import { type Problem, show } from './problems.js'
import { DEFAULT_RESERVED, identifySchema } from './schema.js'
import { expandVariables } from './variables.js'

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/
/** The value of the header is shown in errors, and one that names no tenant is refused. */
const TAKEN_HEADERS = ['host', 'x-forwarded-host', 'authorization', 'cookie']

export function checkIdentify(raw: unknown, allProblems: Problem[]): IdentifyConfig {
  const at = ['identify']
  const problems: Problem[] = []
  const report: Report = (path, message) => problems.push({ path: [...at, ...path], message })
  const { value } = checkShape(identifySchema, expandVariables(raw, at, problems), at, problems)

  const domains = checkHosts(value.domains ?? [], ['domains'], report)
  for (const [i, domain] of domains.entries()) {
    if (isIP(domain) || domain.startsWith('[')) report(['domains', i], 'is an address, which has no subdomains.')
  }
  const header = value.header?.trim()
  if (header !== undefined && (!HEADER_NAME.test(header) || TAKEN_HEADERS.includes(header.toLowerCase()))) {
    report(['header'], `is ${show(header)}, and must be the name of a header of its own, such as "x-tenant-id".`)
  }
  const reserved = value.reserved?.flatMap((label, i) => checkId(label, ['reserved', i], report) ?? [])
  const fallback = value.default === undefined ? undefined : checkId(value.default, ['default'], report)

  for (const problem of problems) allProblems.push(problem)
  return Object.freeze({
    domains,
    header: header?.toLowerCase(),
    reserved: Object.freeze(reserved ?? [...DEFAULT_RESERVED]),
    default: fallback,
  })
}
