export interface Finding {
  /** An error keeps a tenant from serving, or from being isolated. */
  severity: 'error' | 'warning'
  check:
    | 'config'
    | 'connection'
    | 'migrations'
    | 'isolation'
    | 'truncate'
    | 'keys'
    | 'drift'
    | 'capacity'
    | 'shared-database'
    | 'leftovers'
    | 'move'
  tenants: string[]
  problem: string
  /** If it has SQL, all of it can be pasted: its prose is then in comments. */
  fix: string
}

export const idsOf = (records: readonly { id: string }[]) => [...new Set(records.map(({ id }) => id))]
