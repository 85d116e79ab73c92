import type { TenantRecord } from '../../config/types.js'
import type { TenantChanges, UpdateCheck } from '../../tenants/directory.js'
import type { Wiring } from '../types.js'

export interface Hold {
  switchTo(changes: TenantChanges, check: UpdateCheck): Promise<TenantRecord>
  end(): Promise<void>
}

export async function startHold({ directory }: Wiring, { id }: TenantRecord, _holdMs: number): Promise<Hold> {
  return { switchTo: (changes, check) => directory.update(id, changes, check), end: async () => {} }
}

export async function endHold(_wiring: Wiring, _id: string): Promise<void> {}
