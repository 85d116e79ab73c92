import type { AdminSession } from '../../../postgres/admin-session.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import type { CopiedTable, Digest } from '../tenant-copy.js'

/** A function takes at most 100 arguments, and each column is two. */
const COLUMNS_PER_CALL = 50

/** How a table's rows are written for a checksum: `columns` in their order, and the tenant's own value as nothing. */
export interface RowShape extends Pick<CopiedTable, 'columns' | 'tenantValue'> {
  tenantColumn: string
}

/** An expression for a row as text, which is the same after its tenant column was rewritten. */
function rowText({ columns, tenantColumn, tenantValue }: RowShape): string {
  const parts = columns.map(({ name }) => {
    const column = quoteName(name)
    const isTenants = name === tenantColumn && tenantValue !== null
    return `${isTenants ? `nullif(${column}, ${quoteText(tenantValue)})` : column}, ${column} is null`
  })
  const calls: string[] = []
  for (let start = 0; start < parts.length; start += COLUMNS_PER_CALL) {
    calls.push(`concat(${parts.slice(start, start + COLUMNS_PER_CALL).join()})`)
  }
  return calls.join(' || ') || `''::text`
}

/**
 * Counts the rows that `from` gives, and adds up a 64-bit hash of each. A sum needs no order, and so no sort. The hash
 * is the one of hash partitioning, which Postgres keeps the same in every version; SHA-256 took longer than the copy
 * itself. Exports hold these checksums, so this is a stored format.
 */
export async function digestOf(session: AdminSession, from: string, shape: RowShape): Promise<Digest> {
  const text = rowText(shape)
  const isUtf8 = ['UTF8', 'SQL_ASCII'].includes(String(session.sql.parameters.server_encoding ?? 'UTF8'))
  const bytes = isUtf8 ? text : `convert_from(convert_to(${text}, 'UTF8'), 'SQL_ASCII')`
  const [row] = await session.query<{ count: string; sum: string }>(
    `select count(*)::text as count, coalesce(sum(hashtextextended((${bytes}) collate "C", 0)), 0)::text as sum from ${from}`,
  )
  const checksum = BigInt.asUintN(64, BigInt(row?.sum ?? 0))
  return { rows: Number(row?.count), checksum: checksum.toString(16).padStart(16, '0') }
}
