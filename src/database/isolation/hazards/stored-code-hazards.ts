import type { TenantRecord } from '../../../config/types.js'
import { quote } from '../../../errors.js'
import { describeRoutine, type Routine, readRoutines } from '../../../postgres/routines.js'
import type { Select } from '../../../postgres/select.js'
import { quoteText } from '../../../sql/quoting.js'
import { fixOf, type IsolationProblem, note } from '../rows/row-fixes.js'
import { ownerRights } from './owner-rights.js'
import { findSessionState, MAY_LEAVE_STATE, type SessionState } from './session-state.js'

/** Equal for the tenants of one connection string that have the same hazards. */
export const storedCodeKey = ({ isolation, sharedTables, tenantColumn }: TenantRecord) =>
  JSON.stringify([isolation, sharedTables, tenantColumn])

/** What the database's functions, triggers and rules do that the guards would refuse in a statement. */
export async function storedCodeHazards(select: Select, record: TenantRecord): Promise<IsolationProblem[]> {
  if (record.isolation === 'database') return []
  if (record.isolation === 'schema') return lastingEffects(await readRoutines(select, MAY_LEAVE_STATE))
  const routines = await readRoutines(select)
  return [...lastingEffects(routines), ...(await ownerRights(select, record, routines))]
}

const BY_HAND =
  'Make all that it does end with the transaction: use SET LOCAL, set_config(name, value, true), pg_advisory_xact_lock(), and ON COMMIT DROP for a temporary table.'

/** The functions that leave something on a connection which tenants share. */
function lastingEffects(routines: readonly Routine[]): IsolationProblem[] {
  return routines.flatMap((routine) => {
    const found = routine.isSql && routine.isReachable ? findSessionState(routine.source) : []
    if (found.length === 0) return []
    const pieces = [...new Set(found.map(({ text }) => quote(text.replace(/\s+/g, ' ').replace(/\($/, ''), 80)))]
    return {
      problem: `${describeRoutine(routine)} leaves session state on the connection, where the next tenant inherits it: ${pieces.join(', ')}.`,
      fix: fixOf(
        ...stepsFor(routine, found),
        note('If no tenant needs it, revoke EXECUTE on it, or drop its triggers.'),
      ),
    }
  })
}

/** The server edits its own copy of the body, so nothing else in it can change on the way through a terminal. */
function stepsFor({ source, isSourceWhole, signatures }: Routine, found: readonly SessionState[]): string[] {
  const isEditable = ({ text, local }: SessionState) =>
    local !== undefined && source.split(text).length - 1 === found.filter((other) => other.text === text).length
  if (!found.every(isEditable)) return [note(BY_HAND)]

  const definition = 'pg_get_functiondef(f.oid)'
  // An inner piece comes later in the list, and must be replaced after the one that holds it.
  const edited = [...new Map(found.map(({ text, local = text }) => [text, local]))].reduce(
    (inner, [text, local]) => `replace(${inner}, ${oneLine(text)}, ${oneLine(local)})`,
    isSourceWhole ? definition : 'f.prosrc',
  )
  const copies = signatures.map((signature) => `${oneLine(signature)}::regprocedure`).join(', ')
  const statement = isSourceWhole ? edited : `replace(${definition}, f.prosrc, ${edited})`
  const block = `DECLARE f record; BEGIN FOR f IN SELECT oid, prosrc FROM pg_proc WHERE oid IN (${copies}) LOOP EXECUTE ${statement}; END LOOP; END`
  let tag = '$fix$'
  while (block.includes(tag)) tag = `$_${tag.slice(1)}`
  return [
    note('This makes it end with the transaction. Make the same change in a migration.'),
    ...(/advisory_unlock/i.test(source)
      ? [note('Its pg_advisory_unlock calls are then needless: take them out.')]
      : []),
    `DO ${tag} ${block} ${tag}`,
  ]
}

function oneLine(text: string): string {
  const escaped = (char: string) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`
  return quoteText(text).replace(/[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu, escaped)
}
