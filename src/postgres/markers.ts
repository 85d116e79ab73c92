import { createHash } from 'node:crypto'
import type { TenantRecord } from '../config/types.js'

export const TENANT_SETTING = 'tenantry.tenant_id'

/** Null with no tenant, and so equal to nothing. The bare setting reads as '' once a transaction has used it. */
export const CURRENT_TENANT = `nullif(current_setting('${TENANT_SETTING}', true), '')`

/** The SQLSTATE with which the fence refuses a write. */
export const FENCED = 'TN001'
export const MARK_PREFIX = '__tenantry_copy_'
export const OPEN = 1
export const CLOSED = 2

/** The name of the sequence, which the fence's function and triggers have too. */
export function markName({ isolation, tenantValue }: TenantRecord): string {
  const owner = isolation === 'row' ? `row ${tenantValue}` : isolation
  return MARK_PREFIX + createHash('sha256').update(owner).digest('hex').slice(0, 16)
}
