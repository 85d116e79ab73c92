export interface Finding {
  /** An error keeps a tenant from serving, or from being isolated. */
  severity: 'error' | 'warning'
  check: 'config' | 'connection' | 'migrations' | 'isolation' | 'truncate' | 'capacity' | 'shared-database'
  tenants: string[]
  problem: string
  fix: string
}

export const idsOf = (records: readonly { id: string }[]) => [...new Set(records.map(({ id }) => id))]
