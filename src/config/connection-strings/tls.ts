import { readFileSync } from 'node:fs'
import type { ConnectionOptions } from 'node:tls'
import type { Options, PostgresType } from 'postgres'
import { ConfigInvalid } from '../../errors.js'
import { requireConnectionString } from './connection-string.js'

type Given = Pick<Options<Record<string, PostgresType>>, 'ssl' | 'sslnegotiation' | 'channel_binding'>
type Ssl = NonNullable<Given['ssl']>
type Parameters = ReadonlyMap<string, string>

export interface TlsWeakness {
  problem: string
  fix: string
}

/** The driver's `ssl` option for a connection string and the user's driver options. It never gives up TLS that either asks for. */
export function sslOption(url: string, given: Given): Ssl {
  const { target, parameters } = requireConnectionString(url)
  const ssl = combine(parameters, given.ssl)
  const needsTls =
    (given.sslnegotiation ?? parameters.get('sslnegotiation')) === 'direct'
      ? 'sslnegotiation=direct'
      : (given.channel_binding ?? parameters.get('channel_binding')) === 'require' && 'channel_binding=require'
  if (!needsTls || !allowsPlainText(ssl)) return ssl
  if (isOff(ssl) && (given.ssl !== undefined || modeOf(parameters) !== undefined)) {
    throw new ConfigInvalid(
      `The connection to ${target.server} has ${needsTls}, which needs TLS, but TLS is turned off. ` +
        'Use sslmode=verify-full, or remove that setting.',
    )
  }
  return 'require'
}

/** Says so if the connection checks less of the server's certificate than its connection string suggests. */
export function tlsWeakness(url: string, given: Given = {}): TlsWeakness | undefined {
  const { target, parameters } = requireConnectionString(url)
  const mode = modeOf(parameters)
  const root = parameters.get('sslrootcert')
  const { ssl } = given
  if (isOff(mode)) return undefined
  const asksForCheck = mode === 'verify-ca' || mode === 'verify-full' || mode === 'true' || root !== undefined
  const skipsCheck =
    typeof ssl === 'object' ? 'rejectUnauthorized' in ssl && !ssl.rejectUnauthorized : ssl === 'require'
  if (asksForCheck && skipsCheck) {
    return {
      problem: `The connection string for ${target.server} asks for the server's certificate to be checked, but the "ssl" driver option turns the check off, so any certificate is accepted.`,
      fix: 'Remove the "ssl" driver option, or give it the certificate of the server\'s authority as { ca }.',
    }
  }
  if (mode !== 'verify-ca' || root !== undefined || !allowsPlainText(ssl)) return undefined
  return {
    problem: `The connection string for ${target.server} has sslmode=verify-ca and no sslrootcert, so a certificate from any public authority, for any host name, is accepted.`,
    fix: "Use sslmode=verify-full, or add sslrootcert with the file of the server's own authority.",
  }
}

function combine(parameters: Parameters, given: Ssl | undefined): Ssl {
  if (given === undefined) return fromUrl(parameters)
  if (allowsPlainText(given)) {
    const own = fromUrl(parameters)
    return allowsPlainText(own) ? given : own
  }
  // The option decides how the server is checked, and the URL's certificates fill in what it leaves out.
  const own = typeof given === 'object' ? given : given === 'require' ? { rejectUnauthorized: false } : {}
  const files = isOff(modeOf(parameters)) ? undefined : readFiles(parameters, own)
  return files ? { ...files, ...own } : given
}

function fromUrl(parameters: Parameters): Ssl {
  const mode = modeOf(parameters)
  if (isOff(mode)) return false
  const files = readFiles(parameters)
  if (mode === 'verify-full' || mode === 'true' || parameters.get('sslrootcert') === 'system') {
    return files ?? 'verify-full'
  }
  // As in libpq, a root certificate is checked under every mode, and the host's name under verify-full alone.
  if (mode === 'verify-ca' || files?.ca) return { ...files, checkServerIdentity: () => undefined }
  if (files) return { ...files, rejectUnauthorized: false }
  return mode === 'allow' || mode === 'prefer' || mode === 'require' ? mode : false
}

function readFiles(parameters: Parameters, replaced: object = {}): ConnectionOptions | undefined {
  const [root, cert, key] = ['sslrootcert', 'sslcert', 'sslkey'].map((name) => parameters.get(name))
  const files: ConnectionOptions = {
    ...(root && root !== 'system' && !('ca' in replaced) && { ca: readFileSync(root) }),
    ...(cert && !('cert' in replaced) && { cert: readFileSync(cert) }),
    ...(key && !('key' in replaced) && { key: readFileSync(key), passphrase: parameters.get('sslpassword') }),
  }
  return Object.keys(files).length > 0 ? files : undefined
}

function modeOf(parameters: Parameters): string | undefined {
  return parameters.get('sslmode') ?? parameters.get('ssl')
}

function isOff(mode: unknown): boolean {
  return mode === false || mode === null || mode === '' || mode === 'disable' || mode === 'false'
}

function allowsPlainText(ssl: unknown): boolean {
  return ssl === undefined || isOff(ssl) || ssl === 'allow' || ssl === 'prefer'
}
