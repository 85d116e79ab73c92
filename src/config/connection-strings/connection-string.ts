import { ConfigInvalid } from '../../errors.js'
import { normalizeHost } from '../hosts.js'
import { parameterProblem } from './url-parameters.js'

/** Where a connection string leads. It holds no password. */
export interface ConnectionTarget {
  /** A name, an address with no brackets, or the folder of a Unix socket. */
  readonly host: string
  readonly port: number
  readonly user: string
  readonly database: string
  /** `host:port`, the same for every spelling of one server. */
  readonly server: string
}

export interface ConnectionString {
  readonly target: ConnectionTarget
  readonly password: string
  /** By lower-case name. */
  readonly parameters: ReadonlyMap<string, string>
}

/** Postgres cuts a longer name short, so two that differ only past this would be one. */
export const LONGEST_NAME = 63

const FORM = 'Write postgres://user:password@host:port/database.'
const PARTS = /^postgres(?:ql)?:\/\/([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/i
const HOST_AND_PORT = /^(\[[^\]]*\]|[^:]*)(?::(\d{0,5}))?$/
const LOOPBACK = /^(?:(?:.+\.)?localhost|0\.0\.0\.0|\[::1?\]|\[::ffff:7f00:1\])$/
const ENDS_IN_NUMBER = /(?:^|\.)(?:\d+|0x[0-9a-f]*)$/
const CONTROL = /\p{Cc}/u
const NO_PARAMETERS: ReadonlyMap<string, string> = new Map()

/** Throws `CONFIG_INVALID` for a URL that the tenants file would refuse. */
export function parseConnectionString(url: string): ConnectionTarget {
  return requireConnectionString(url).target
}

export function requireConnectionString(url: string): ConnectionString {
  const read = readConnectionString(url)
  if (typeof read === 'string') throw new ConfigInvalid(`The connection string ${read}`)
  return read
}

/** The parts of `url`, or what is wrong with it. Any part of a malformed URL may be the password, so none is shown. */
export function readConnectionString(url: string): ConnectionString | string {
  const text = url.trim()
  if (CONTROL.test(text)) return 'has a line break or another control character in it.'
  const [, authority, path = '', query = ''] = PARTS.exec(text) ?? []
  if (authority === undefined) return `is not a Postgres URL. ${FORM}`
  if (path.includes('@') || query.includes('@')) {
    return 'has an "@" after a "/" or "?". In a password, write "/" as %2F and "?" as %3F; elsewhere, "@" as %40.'
  }

  const at = authority.lastIndexOf('@')
  const credentials = authority.slice(0, Math.max(at, 0))
  const colon = credentials.indexOf(':')
  const user = decode(colon < 0 ? credentials : credentials.slice(0, colon))
  const password = colon < 0 ? '' : decode(credentials.slice(colon + 1))
  const database = decode(path)
  if (user === '') return `names no user, and PG* variables are not read. ${FORM}`
  const address = readAddress(authority.slice(at + 1))
  if (typeof address === 'string') return address
  if (database === '') return `names no database. ${FORM}`
  if (/[/#\s]/.test(path) || query.includes('#')) {
    return 'has a "/", "#" or space after its host. Remove it, or write it as %2F, %23 or %20.'
  }
  // A zero byte would end the name in the start-up message, and begin a parameter of its own.
  if (CONTROL.test(user + database) || password.includes('\0')) return 'has an encoded control character in it.'
  if (Buffer.byteLength(database) > LONGEST_NAME) {
    return `names a database of more than ${LONGEST_NAME} bytes, which Postgres would cut short. Use a shorter name.`
  }

  const parameters = query === '' ? NO_PARAMETERS : readParameters(query)
  if (typeof parameters === 'string') return parameters
  return {
    target: { host: address.host, port: address.port, user, database, server: address.server },
    password,
    parameters,
  }
}

function readAddress(text: string): Pick<ConnectionTarget, 'host' | 'port' | 'server'> | string {
  if (text.includes(',')) return 'names several hosts. Name one, such as that of a proxy in front of them.'
  const [, name, digits] = HOST_AND_PORT.exec(text) ?? []
  const port = digits ? Number(digits) : 5432
  if (name === undefined || port < 1 || port > 65_535) {
    return 'has a port that is not a number from 1 to 65535, or an IPv6 address with no [brackets].'
  }
  if (name === '') return `names no host, and PG* variables are not read. ${FORM}`

  const decoded = decode(name)
  if (decoded.startsWith('/') && !CONTROL.test(decoded)) {
    const folder = decoded.replace(/\/+/g, '/').replace(/(?<=.)\/$/, '')
    return { host: folder, port, server: `${folder}:${port}` }
  }
  const host = /\s/.test(name) ? undefined : normalizeHost(name)
  if (host === undefined) return `has a malformed host. ${FORM}`
  // A trailing dot keeps the resolver from trying its search domains, so the driver gets it too.
  const dialled = host.startsWith('[') ? host.slice(1, -1) : name.endsWith('.') ? `${host}.` : host
  return { host: dialled, port, server: `${canonicalHost(host)}:${port}` }
}

function canonicalHost(host: string): string {
  if (host === '127.0.0.1') return host
  const isAddress = ENDS_IN_NUMBER.test(host) && URL.canParse(`http://${host}`)
  const canonical = isAddress ? new URL(`http://${host}`).hostname : host
  return LOOPBACK.test(canonical) ? '127.0.0.1' : canonical
}

function readParameters(query: string): ReadonlyMap<string, string> | string {
  const parameters = new Map<string, string>()
  for (const [written, value] of new URLSearchParams(query)) {
    const name = written.toLowerCase()
    const problem = parameterProblem(name, value)
    if (problem) return problem
    if (CONTROL.test(value)) return 'has an encoded control character in it.'
    if (parameters.has(name)) return `has the parameter "${name}" twice.`
    parameters.set(name, value)
  }
  if (parameters.has('ssl') && parameters.has('sslmode')) return 'has both "ssl" and "sslmode". Keep "sslmode".'
  return parameters
}

/** Like the driver, takes a "%" that starts no escape as itself. */
function decode(text: string): string {
  if (!text.includes('%')) return text
  try {
    return decodeURIComponent(text)
  } catch {
    return text
  }
}
