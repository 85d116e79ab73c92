import type { Isolation, TenantStatus } from '../config/types.js'

/** Where a tenant's data lies, how far it is migrated, and how large it is. */
export interface TenantState {
  id: string
  status: TenantStatus
  isolation: Isolation
  /** `host:port`. */
  server: string
  database: string
  /** Under `schema` isolation. */
  schema: string | null
  /** The tag of the last file of the folder that it has had. */
  migration: string | null
  /** The tags of the files that it lacks. */
  pending: string[]
  /** On disk, with indexes. Null under `row` isolation. */
  bytes: number | null
  /** Why it could not be read. It holds no password. `migration`, `pending` and `bytes` are then empty. */
  error?: string
}
