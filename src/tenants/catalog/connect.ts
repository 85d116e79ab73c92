import postgres, { type Sql } from 'postgres'
import { driverOptions } from '../../config/driver-options.js'

/** One connection, which sets no session state and keeps no process alive while it is idle. */
export function connect(url: string, onnotify?: () => void): Sql {
  const options = driverOptions(url)
  return postgres({
    ...options,
    connection: { ...options.connection, application_name: 'fastify-tenantry catalog' },
    max: 1,
    prepare: false,
    fetch_types: false,
    unref_sockets: true,
    max_lifetime: null,
    backoff: 0,
    connect_timeout: Math.min(options.connect_timeout || 5, 5),
    query_timeout: 15,
    cancel_timeout: 2,
    onnotice: false,
    onnotify,
  })
}
