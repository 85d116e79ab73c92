import postgres, { type Sql } from 'postgres'
import { requireConnectionString } from '../../config/connection-strings/connection-string.js'
import { type DriverOptions, driverOptions } from '../../config/connection-strings/driver-options.js'

/** Where the catalog is, and the user's driver options for it. */
export interface CatalogAddress {
  readonly url: string
  readonly options: DriverOptions
}

/**
 * The catalog's own options, if there are any. Otherwise it shares the tenants' way to log in, but only where it has
 * no password and they have one: their `ssl` or `socket` may be meant for quite another server.
 */
export function catalogAddress(
  url: string,
  own: DriverOptions | undefined,
  tenants: DriverOptions = {},
): CatalogAddress {
  if (own) return { url, options: own }
  const { password: ownPassword, parameters } = requireConnectionString(url)
  const { pass, password = pass, ssl, sslnegotiation, channel_binding, require_auth, socket } = tenants
  if (ownPassword || !password) return { url, options: {} }
  const hasOwnTls = parameters.has('sslrootcert') || parameters.get('sslmode') === 'disable'
  const shared = { password, require_auth, socket, ...(!hasOwnTls && { ssl, sslnegotiation, channel_binding }) }
  return { url, options: Object.fromEntries(Object.entries(shared).filter(([, value]) => value !== undefined)) }
}

/** One connection, which sets no session state and keeps no process alive while it is idle. */
export function connect({ url, options: given }: CatalogAddress, onnotify?: () => void): Sql {
  // The catalog's queries rely on the driver's own way of reading results.
  const { types, transform, infer, ...own } = given
  const options = driverOptions(url, own)
  return postgres({
    ...options,
    connection: { ...options.connection, application_name: 'fastify-tenantry catalog' },
    max: 1,
    // A pooler may give the server away when the first of two pipelined queries ends, and never answer the second.
    max_pipeline: 1,
    prepare: false,
    fetch_types: false,
    unref_sockets: true,
    max_lifetime: null,
    backoff: 0,
    connect_timeout: Math.min(options.connect_timeout || 5, 5),
    query_timeout: own.query_timeout ?? 15,
    cancel_timeout: own.cancel_timeout ?? 2,
    onnotice: own.onnotice ?? false,
    onnotify,
  })
}
