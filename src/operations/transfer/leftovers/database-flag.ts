import type { AdminSession } from '../../../postgres/admin-session.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { readMarks } from '../fence/mark.js'

/**
 * A line in a database's comment, which can be read from any other database of the server. So `doctor` finds a
 * database that no tenant uses any more, without connecting to every database there. This is a stored format.
 */
export const FLAG = 'fastify-tenantry: holds data that no tenant uses. See "tenantry doctor".'

/** Adds or removes the line, as the database's marks require. Only the database's owner can; others do nothing. */
export async function updateFlag(session: AdminSession): Promise<void> {
  const isWanted = (await readMarks(session)).some(({ state }) => state !== 'home')
  const [database] = await session.query<{ name: string; comment: string | null }>(`
    select datname::text as name, shobj_description(oid, 'pg_database') as comment
    from pg_database where datname = current_database() and pg_has_role(datdba, 'usage')`)
  const lines = database?.comment?.split('\n') ?? []
  if (database === undefined || lines.includes(FLAG) === isWanted) return
  const comment = (isWanted ? [...lines, FLAG] : lines.filter((line) => line !== FLAG)).join('\n')
  await session.transaction(() =>
    session.query(`comment on database ${quoteName(database.name)} is ${quoteText(comment)}`),
  )
}
