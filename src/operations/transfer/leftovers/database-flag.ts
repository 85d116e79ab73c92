import type { AdminSession } from '../../../postgres/admin-session.js'
import { LEFTOVER_FLAG } from '../../../postgres/markers.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { readMarks } from '../fence/mark.js'

/**
 * Adds or removes a line in the database's comment, as its marks require. So `doctor` finds a database that no tenant
 * uses any more, without connecting to every database there. Only the database's owner can; others do nothing.
 */
export async function updateFlag(session: AdminSession): Promise<void> {
  const isWanted = (await readMarks(session)).some(({ state }) => state !== 'home')
  const [database] = await session.query<{ name: string; comment: string | null }>(`
    select datname::text as name, shobj_description(oid, 'pg_database') as comment
    from pg_database where datname = current_database() and pg_has_role(datdba, 'usage')`)
  const lines = database?.comment?.split('\n') ?? []
  if (database === undefined || lines.includes(LEFTOVER_FLAG) === isWanted) return
  const comment = (isWanted ? [...lines, LEFTOVER_FLAG] : lines.filter((line) => line !== LEFTOVER_FLAG)).join('\n')
  await session.transaction(() =>
    session.query(`comment on database ${quoteName(database.name)} is ${quoteText(comment)}`),
  )
}
