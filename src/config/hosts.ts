import { isIPv6 } from 'node:net'
import { domainToASCII } from 'node:url'
import type { IdentifyConfig } from './types.js'

const PLAIN = /^[a-z0-9_-]{1,63}(?:\.[a-z0-9_-]{1,63})*$/
const NAME_AND_PORT = /^(\[[0-9a-fA-F:.]+\]|[\w.\-\u0080-\uffff]+)(?::(\d{0,5}))?$/
const ASCII = /^[\w.-]+$/
const LONGEST = 253

/** A `Host` header or a configured host, as lower-case ASCII with no port or trailing dot. `undefined` if malformed. */
export function normalizeHost(raw: string): string | undefined {
  if (typeof raw !== 'string' || raw.length > 4 * LONGEST) return undefined
  if (raw.length <= LONGEST && PLAIN.test(raw)) return raw

  const [, name, port] = NAME_AND_PORT.exec(raw.trim()) ?? []
  if (name === undefined || Number(port) > 65_535) return undefined
  if (name.startsWith('[')) return isIPv6(name.slice(1, -1)) ? new URL(`http://${name}`).hostname : undefined

  // domainToASCII decodes %xx and stops at "/", so it is given only what the pattern above let through.
  const ascii = ASCII.test(name) ? name.toLowerCase() : domainToASCII(name)
  const host = ascii.endsWith('.') ? ascii.slice(0, -1) : ascii
  return host.length <= LONGEST && PLAIN.test(host) ? host : undefined
}

/** The label of a host that lies directly under one of `domains`: `acme` for `acme.example.com`. */
export function labelUnder(host: string, domains: readonly string[]): string | undefined {
  const dot = host.indexOf('.')
  return dot > 0 && !domains.includes(host) && domains.includes(host.slice(dot + 1)) ? host.slice(0, dot) : undefined
}

/** Whether `host` is one of the domains, or a reserved label under one. */
export function isDeploymentHost(host: string, { domains, reserved }: IdentifyConfig): boolean {
  return domains.includes(host) || reserved.includes(labelUnder(host, domains) ?? '')
}
