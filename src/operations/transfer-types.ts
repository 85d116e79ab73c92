import type { TenantInput } from '../config/types.js'
import type { Tenant } from '../stores/tenant.js'
import type { MoveOptions, MoveResult, TenantPlace, TransferOptions, TransferResult } from './move-types.js'

export interface ImportOptions extends TransferOptions {
  /** Tables of the export to leave out, such as one that was made by hand and that the migrations don't make. */
  skipTables?: readonly string[] | undefined
}

export interface RestoreOptions extends ImportOptions {
  /** How long requests may be held before the restore is undone. Default: 30,000. */
  holdMs?: number
}

export interface RestoreResult extends TransferResult {
  /** How long requests were held. */
  heldMs: number
}

export interface ImportResult extends TransferResult {
  tenant: Tenant
}

export interface Transfers {
  /**
   * Writes one consistent snapshot of the tenant's data into a new or empty folder, while the tenant serves.
   *
   * @example await tenancy.tenants.export('acme', 'backups/acme')
   */
  export(id: string, folder: string, options?: TransferOptions): Promise<TransferResult>
  /** As `create`, filled from an export, under any isolation and id. */
  import(input: TenantInput, folder: string, options?: ImportOptions): Promise<ImportResult>
  /**
   * As `create`, filled with another tenant's data as it is now.
   *
   * @example await tenancy.tenants.clone('acme', { id: 'acme-sandbox' })
   */
  clone(id: string, input: TenantInput, options?: TransferOptions): Promise<ImportResult>
  /**
   * Replaces the tenant's data by an export, all or nothing. The record stays, and requests wait meanwhile.
   *
   * @example await tenancy.tenants.restore('acme', 'backups/acme')
   */
  restore(id: string, folder: string, options?: RestoreOptions): Promise<RestoreResult>
  /**
   * Copies the tenant's data to another database, schema or isolation, and points the tenant there. Its requests wait
   * during the copy. The old copy stays, and takes no more writes.
   *
   * @example await tenancy.tenants.move('acme', { isolation: 'database', connectionString: '${BIG_SERVER}/acme' })
   */
  move(id: string, place: TenantPlace, options?: MoveOptions): Promise<MoveResult>
}
