import { quote } from '../../errors.js'
import type { Queries } from '../../postgres/select.js'
import { JOB_CAUTION, SCHEDULES_A_JOB } from '../schema-rewriter/cautions.js'
import type { TenantPath } from '../schema-rewriter/edits.js'
import type { Statement } from '../schema-rewriter/statements.js'
import { readLookups } from './called-functions.js'
import {
  type DatabaseMemo,
  mayWrite,
  readStoredRoutines,
  routinesReached,
  type StoredRoutine,
} from './stored-routines.js'

type Warn = (problem: string, fix: string) => void

const RUNS_CODE =
  /^(?:\(|(?:do|call|select|with|insert|update|delete|merge|truncate|refresh|execute)\b|create\s+(?:\w+\s+)?(?:table|materialized\s+view)\b[^;]*?\bas\s*\(?\s*(?:select|with)\b)/i
const CHANGES_ROUTINES = /\b(?:function|procedure|routine|trigger|view|rule|default|rename|cascade)\b/i
/** Such a statement must find each function as its author wrote it. */
const READS_DEFINITIONS = /\b(?:pg_get_functiondef|prosrc|routine_definition)\b/i

/**
 * What the statements of one step do for a `schema` tenant that their text does not show, because a function or a
 * trigger does it. The database is asked, so it makes no difference who made the function.
 */
export class IndirectEffects {
  #routines: StoredRoutine[] | undefined
  readonly #watchedTables = new Set<string | undefined>()

  constructor(
    private readonly tx: Queries,
    private readonly path: TenantPath,
    private readonly database: DatabaseMemo,
  ) {}

  /** `send` gets the routines whose look-ups it has to keep to the tenant. */
  async around(statement: Statement, warn: Warn, send: (lookingUp: StoredRoutine[]) => Promise<void>): Promise<void> {
    const text = statement.gist
    const runsCode = RUNS_CODE.test(text)
    if (runsCode) this.#routines ??= await readStoredRoutines(this.tx, this.path, this.database)
    const reached = runsCode ? routinesReached(text, this.#routines ?? []) : []
    if (reached.some(({ definition }) => SCHEDULES_A_JOB.test(definition))) warn(JOB_CAUTION.problem, JOB_CAUTION.fix)
    await this.#warnOfHandedPublic(statement, warn)

    const before = runsCode && this.#mayWriteShared(statement, reached) ? await this.#sharedWrites() : undefined
    await send(reached.filter((routine) => canBeScoped(routine, statement, warn)))
    for (const [table, count] of before ? await this.#sharedWrites() : []) {
      if (count === (before?.get(table) ?? '0')) continue
      warn(
        `The statement changed rows of ${table}, which the tenants share, and it runs for every tenant, new ones too.`,
        "If that change is meant to happen once, check the table's rows. A statement that names the table with its schema, and is not inside a function or a string, runs once for the database.",
      )
    }
    const mayChange = (code: string) => CHANGES_ROUTINES.test(code) && /\b(?:create|alter|drop)\b/i.test(code)
    const bodies = reached.map(({ definition }) => definition.slice(definition.indexOf('\n')))
    if (this.#routines && [text, ...bodies].some(mayChange)) this.#routines = undefined
  }

  #mayWriteShared({ kind, gist: text, subjects }: Statement, reached: readonly StoredRoutine[]): boolean {
    if (kind !== 'own') return false
    if (reached.some(({ definition }) => mayWrite(definition)) || (/^do\b/i.test(text) && mayWrite(text))) return true
    // A name with no schema may be a shared table's. Once for each name is enough, as a seed has thousands of statements.
    const known = this.#watchedTables.size
    for (const { schema, name, writes } of subjects) if (writes && schema === undefined) this.#watchedTables.add(name)
    return this.path.sharedSchemas.length > 0 && this.#watchedTables.size > known
  }

  /**
   * For each shared table, and each other one outside the tenant's schema that this transaction has locked, a count that
   * every write raises. It may start above 0, with the writes of the connection's earlier transactions.
   */
  async #sharedWrites(): Promise<Map<string, string>> {
    const rows = await this.tx<{ name: string; count: string }[]>`
      select format('%I.%I', n.nspname, c.relname) as name, (pg_stat_get_xact_tuples_inserted(c.oid)
        + pg_stat_get_xact_tuples_updated(c.oid) + pg_stat_get_xact_tuples_deleted(c.oid))::text as count
      from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = c.relnamespace
      where c.oid = any(array(
          select relation from pg_catalog.pg_locks where pid = pg_backend_pid() and locktype = 'relation'
          union all
          select objid from pg_catalog.pg_depend
          where classid = 'pg_class'::regclass and refclassid = 'pg_namespace'::regclass and refobjid = any(array(
            select oid from pg_catalog.pg_namespace
            where nspname = any(array(
              select jsonb_array_elements_text(${JSON.stringify(this.path.sharedSchemas)}::text::jsonb)::name))))))
        and c.relkind = 'r' and n.nspname !~ '^pg_' and n.nspname <> ${this.path.schema}::text::name`
    return new Map(rows.map(({ name, count }) => [name, count]))
  }

  /** Postgres's own functions that take SQL or a name are known, and their strings are rewritten. The rest take data. */
  async #warnOfHandedPublic({ handsPublicTo }: Statement, warn: Warn): Promise<void> {
    if (handsPublicTo.length === 0) return
    const foreign = await this.tx<{ name: string }[]>`
      select proname::text as name from pg_catalog.pg_proc
      where proname = any(array(select jsonb_array_elements_text(${JSON.stringify(handsPublicTo)}::text::jsonb)::name))
      group by proname having bool_and(pronamespace <> 'pg_catalog'::regnamespace) order by 1`
    for (const { name } of foreign) {
      warn(
        `The function ${quote(name)} is handed a string with "public" in it, which was left as it is. If the function reads it as SQL or as a name, it does not reach the tenant's schema.`,
        `If so, call it again in a new migration, and build the string with format('%I.…', current_schema()).`,
      )
    }
  }
}

/** Whether the routine has look-ups to scope. It warns of those that can't be. */
function canBeScoped({ schema, name, definition, owned }: StoredRoutine, { text }: Statement, warn: Warn): boolean {
  const { looksUp, isUnclear } = readLookups(definition)
  if (!looksUp && !isUnclear) return false
  const isInspected = READS_DEFINITIONS.test(text)
  if (isUnclear || !owned) {
    const cause = owned ? 'its look-ups could not all be read' : 'the role that migrates may not replace it'
    warn(
      `The statement may run the function ${quote(owned ? name : `${schema}.${name}`)}, which reads a system catalog. It sees every tenant's objects there, because ${cause}.`,
      'Make its look-ups ask for current_schema(), and run "tenantry doctor" to find tenants that lack something.',
    )
  }
  return owned && !isInspected
}
