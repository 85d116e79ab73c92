import { parseConnectionString } from '../../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../../config/types.js'
import type { AdminSession, AdminSessions } from '../../../postgres/admin-session.js'
import type { Directory } from '../../../stores/directory.js'
import type { MigrationFile } from '../../migrations/migration-files.js'

/*
 * Two applications may share a server and a role, so a mark says whose it is. An application has no name, and its paths
 * differ from one machine to the next. What lasts is its first migration, which tells its code from another's, and how it
 * names its databases, which tells production from staging.
 */
export interface Application {
  /** The hash of its first migration. */
  migration?: string | undefined
  /** The database's name in `defaults.connectionString`, with "{id}" left in. */
  databases?: string | undefined
}

export function applicationOf(directory: Directory, files: readonly MigrationFile[]): Application {
  const { connectionString } = directory.neighbours().index.rules.defaults
  const path = /^[^/]*\/\/[^/]*\/([^?]+)/.exec(connectionString?.trim() ?? '')?.[1]
  return { migration: files[0]?.hash, databases: path }
}

/** Gives a test of whether a mark's application is this one. Marks of earlier releases name none, and pass. */
export function ownApplication(directory: Directory, files: readonly MigrationFile[], all: readonly TenantRecord[]) {
  const own = applicationOf(directory, files)
  // The defaults may have changed since, and then earlier tenants still have such names.
  const isInUse = (pattern: string) =>
    all.some(({ id, connectionString }) => {
      return parseConnectionString(connectionString).database === pattern.replaceAll('{id}', id)
    })
  return ({ migration, databases }: Application = {}) =>
    (migration === undefined || files.some(({ hashes }) => hashes.includes(migration))) &&
    (databases === undefined || databases === own.databases || isInUse(databases))
}

const signers = new WeakMap<AdminSession, Application>()

/** The same sessions, whose marks name `application`. */
export function signing(sessions: AdminSessions, application: Application): AdminSessions {
  return {
    disconnect: (url) => sessions.disconnect(url),
    open: (target, fn) =>
      sessions.open(target, (session) => {
        signers.set(session, application)
        return fn(session)
      }),
  }
}

export const signerOf = (session: AdminSession) => signers.get(session)
