import type { TenantRecord } from '../../../config/types.js'
import { TENANT_SETTING } from '../../../postgres/markers.js'
import { isOfExtension } from '../../../postgres/predicates.js'
import { describeRoutine, type Routine } from '../../../postgres/routines.js'
import type { Select } from '../../../postgres/select.js'
import { quoteText } from '../../../sql/quoting.js'
import { isTable } from '../rows/row-closure.js'
import { fixOf, type IsolationProblem, note } from '../rows/row-fixes.js'
import { isExempt, type Relation, readRelations } from '../rows/row-relations.js'
import { judgeRelation } from '../rows/row-verdict.js'

/** A function or a rule that runs with the rights of another role than its caller. */
interface Borrower {
  readonly subject: string
  readonly owner: string
  readonly source: string
  /** What makes it harmless, where forcing row security would not. */
  readonly steps: readonly string[]
}

/** What one role can do to the tenants' tables. */
interface Reach {
  /** The tables that have the tenant column, and the views that may lead to them. */
  readonly all: readonly Relation[]
  /** Those of them in which it sees every tenant's rows. */
  readonly open: readonly Relation[]
  readonly bypassesAll: boolean
}

/** A plain insert shows and changes no row of another tenant. */
const BEFORE_READ = String.raw`(?:\b(?:from|join|update|using|table|only|merge\s+into|truncate)\b|,)[\s(]*`
const BEFORE_TRUNCATED = String.raw`\btruncate\b[^;]*?`

const RULES = `
  select format('%I ON %I.%I', r.rulename, n.nspname, c.relname) as name, pg_get_userbyid(c.relowner) as owner,
    pg_get_ruledef(r.oid) as definition
  from pg_catalog.pg_rewrite r
  join pg_catalog.pg_class c on c.oid = r.ev_class join pg_catalog.pg_namespace n on n.oid = c.relnamespace
  where r.oid >= 16384 and r.ev_type <> '1' and r.ev_enabled <> 'D' and not ${isOfExtension('pg_class', 'c.oid')}
    and (has_any_column_privilege(c.oid, 'INSERT, UPDATE') or has_table_privilege(c.oid, 'DELETE'))
  order by 1`

/** The `SECURITY DEFINER` functions and the rules through which a `row` tenant gets past the policies. */
export async function ownerRights(
  select: Select,
  record: TenantRecord,
  routines: readonly Routine[],
): Promise<IsolationProblem[]> {
  const reaches = new Map<string, Reach>()
  const problems: IsolationProblem[] = []
  for (const borrower of [...definersAmong(routines), ...(await readRules(select))]) {
    const reach = reaches.get(borrower.owner) ?? (await reachOf(select, record, borrower.owner))
    reaches.set(borrower.owner, reach)
    const problem = judge(borrower, reach, withCallees(borrower.source, routines))
    if (problem) problems.push(problem)
  }
  return problems
}

function definersAmong(routines: readonly Routine[]): Borrower[] {
  return routines.flatMap((routine) => {
    const { definer, isReachable, source, signatures } = routine
    if (definer === null || !isReachable) return []
    const steps = [
      note('If no tenant needs it, revoke EXECUTE on it. Otherwise give it the rights of its caller:'),
      ...signatures.map((signature) => `ALTER ROUTINE ${signature} SECURITY INVOKER`),
    ]
    return { subject: describeRoutine(routine), owner: definer, source, steps }
  })
}

async function readRules(select: Select): Promise<Borrower[]> {
  const rules = await select<{ name: string; owner: string; definition: string }>(RULES)
  return rules.map(({ name, owner, definition }) => ({
    subject: `Rule ${name}`,
    owner,
    source: definition.slice(definition.indexOf(' TO ')),
    steps: [note('Write a trigger in its place, which has the rights of its caller. Then:'), `DROP RULE ${name}`],
  }))
}

async function reachOf(select: Select, { tenantColumn, sharedTables }: TenantRecord, role: string): Promise<Reach> {
  const powers = await select(
    `select from pg_catalog.pg_roles where rolname = ${quoteText(role)} and (rolsuper or rolbypassrls)`,
  )
  const bypassesAll = powers.length > 0
  const all = (await readRelations(select, tenantColumn, role)).filter(
    (relation) => !isExempt(relation, sharedTables) && (relation.column || relation.isInvokerView),
  )
  const isOpen = (relation: Relation) => {
    if (bypassesAll || !relation.isEnabled || isUnforced(relation)) return true
    // A table with no policy for the role has a problem too, but shows it nothing.
    const letsRowsThrough = relation.policies.some(
      ({ applies, isPermissive, using }) => applies && isPermissive && using,
    )
    return letsRowsThrough && judgeRelation(relation, tenantColumn, sharedTables).isOpen
  }
  const hasOpenTable = all.some((relation) => isTable(relation) && isOpen(relation))
  return {
    all,
    open: all.filter((relation) => (relation.isInvokerView ? hasOpenTable : isOpen(relation))),
    bypassesAll,
  }
}

const isUnforced = ({ isEnabled, isForced, roleOwns }: Relation) => isEnabled && roleOwns && !isForced

/** The source, and that of each function which it calls with the same rights. */
function withCallees(source: string, routines: readonly Routine[]): string[] {
  const sources = new Set([source])
  for (const caller of sources) {
    for (const callee of routines) {
      if (callee.definer === null && names(caller, '', callee.name, String.raw`\s*\(`)) sources.add(callee.source)
    }
  }
  return [...sources]
}

function judge({ subject, owner, steps }: Borrower, reach: Reach, sources: string[]): IsolationProblem | undefined {
  const usedIn = (texts: string[], before: string) => (relation: Relation) =>
    texts.some((text) => names(text, before, relation.aliases[0]?.slice(relation.schema.length + 1) ?? ''))
  const unfiltered = sources.filter((source) => !source.includes(TENANT_SETTING))
  const read = reach.open.filter(usedIn(unfiltered, BEFORE_READ))
  const truncated = reach.all.filter(usedIn(sources, BEFORE_TRUNCATED))
  const isDynamic = reach.open.length > 0 && unfiltered.some((source) => /\bexecute\s+\S/i.test(source))
  const used = [...new Set([...read, ...truncated])]
  if (used.length === 0 && !isDynamic) return undefined

  const what = used.length > 0 ? used.map(({ name }) => name).join(', ') : 'the tables that its EXECUTE names'
  const canForce = !reach.bypassesAll && !isDynamic && truncated.length === 0 && read.every(isUnforced)
  const force = read.map(({ name }) => `ALTER TABLE ${name} FORCE ROW LEVEL SECURITY`)
  return {
    problem: `${subject} runs with the rights of ${owner}, and so reaches every tenant's rows in ${what}.`,
    fix: fixOf(...(canForce ? force : steps)),
  }
}

/** Read as text, so that it finds a name in a string and in any language too. */
function names(source: string, before: string, name: string, after = ''): boolean {
  const spelled = name.replaceAll('"', '""').replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')
  const schema = String.raw`(?:(?:\w+|"[^"]+")\s*\.\s*)?`
  return new RegExp(String.raw`${before}${schema}(?<![\w$])"?${spelled}"?(?![\w$"]|\s*\.)${after}`, 'i').test(source)
}
