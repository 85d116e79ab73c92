import { createHash } from 'node:crypto'
import type { TenantRecord } from '../../config/types.js'
import { fixOf, type IsolationProblem, note } from '../../database/isolation/rows/row-fixes.js'
import { IS_BOUND } from '../../postgres/policies.js'
import { IS_TENANT_SCHEMA, QUALIFIED, RELATIONS, textArray } from '../../postgres/predicates.js'
import type { Select } from '../../postgres/select.js'
import { quoteName, quoteText } from '../../sql/quoting.js'
import { blankQuotes } from '../../sql/token-list.js'

/** Names are quoted, and those of tables are qualified. */
interface Key {
  name: string
  table: string
  /** The tenant column. */
  column: string
  definition: string
  /** The unique index that it is, or that it refers to. */
  index: string
}

interface UniqueKey extends Key {
  kind: 'p' | 'u' | 'x' | 'index'
  schema: string
  /** Null for an expression. */
  columns: string | null
  /** How many foreign keys rest on it. */
  dependents: number
}

interface ForeignKey extends Key {
  parent: string
  columns: string
  parentColumns: string
  /** Whether it has the tenant column, on either side. */
  hasColumn: boolean
  /** If the tenant column is among its `columns`, the rest of them. */
  otherColumns: string | null
  /** Whether the parent has a unique key on the tenant column and `parentColumns`. */
  hasParentKey: boolean
  /** Whether the server lets ON DELETE SET NULL name its columns, as Postgres does from version 15. */
  canSpare: boolean
}

const KINDS = { p: 'Primary key', u: 'Unique constraint', x: 'Exclusion constraint', index: 'Unique index' }

/** Postgres checks keys against every row, whatever the policies say. Names each key that lacks the tenant column, or clears it. */
export async function keyProblems(select: Select, records: readonly TenantRecord[]): Promise<IsolationProblem[]> {
  const shared = [...new Set(records.flatMap(({ sharedTables }) => sharedTables))]
  const problems: IsolationProblem[] = []
  for (const column of new Set(records.map(({ tenantColumn }) => tenantColumn))) {
    const tables = tenantTables(column, shared)
    const references = await select<ForeignKey>(`${tables} ${FOREIGN_KEYS}`)
    const foreignKeys = references.filter(({ hasColumn }) => !hasColumn)
    problems.push(...references.filter(clearsTheTenant).map(clearingProblem))
    const uniqueKeys = await select<UniqueKey>(`${tables} ${UNIQUE_KEYS}`)
    problems.push(...foreignKeys.map(foreignKeyProblem), ...uniqueKeys.map((key) => uniqueKeyProblem(key, foreignKeys)))
  }
  return problems
}

/** The tables that hold `row` tenants' rows, as `owned`. */
export const tenantTables = (column: string, shared: readonly string[]) => `
  with owned as materialized (
    select c.oid, ${QUALIFIED} as name, quote_ident(n.nspname) as schema, c.relname, n.nspname, a.attnum,
      quote_ident(a.attname) as attname
    from ${RELATIONS}
    join pg_attribute a on a.attrelid = c.oid and a.attname = ${quoteText(column)}
    where c.relkind in ('r', 'p') and ${IS_BOUND} and not ${IS_TENANT_SCHEMA}
      and not array[n.nspname || '.' || c.relname, n.nspname || '.*', case when pg_table_is_visible(c.oid) then c.relname::text end]
        && ${textArray(shared)} collate "C"
  )`

const columnNames = (table: string, numbers: string) => `(
  select string_agg(quote_ident(a.attname), ', ' order by place)
  from unnest(${numbers}) with ordinality as key(number, place)
  join pg_attribute a on a.attrelid = ${table} and a.attnum = number)`

/** The columns of pg_index `i` that make its key, without those that it only includes. */
const KEY_COLUMNS = '(i.indkey::int2[])[0:i.indnkeyatts - 1]'

const FOREIGN_KEYS = `
  select quote_ident(k.conname) as name, t.name as table, t.attname as column, parent.name as parent,
    pg_get_constraintdef(k.oid) as definition, k.conindid::text as index,
    ${columnNames('t.oid', 'k.conkey')} as columns, ${columnNames('parent.oid', 'k.confkey')} as "parentColumns",
    t.attnum = any(k.conkey) or parent.attnum = any(k.confkey) as "hasColumn",
    case when t.attnum = any(k.conkey) then ${columnNames('t.oid', 'array_remove(k.conkey, t.attnum)')} end as "otherColumns",
    exists (
      select from pg_index i
      where i.indrelid = parent.oid and i.indisunique and i.indimmediate and i.indisvalid and i.indpred is null
        and i.indisexclusion = (select indisexclusion from pg_index where indexrelid = k.conindid)
        and ${KEY_COLUMNS} @> (k.confkey || parent.attnum) and ${KEY_COLUMNS} <@ (k.confkey || parent.attnum)
    ) as "hasParentKey", current_setting('server_version_num')::int >= 150000 as "canSpare"
  from pg_constraint k join owned t on t.oid = k.conrelid join owned parent on parent.oid = k.confrelid
  where k.contype = 'f' and k.conparentid = 0
  order by 2, 1`

// A generated value is never one that another tenant chose, so a key that has one can't collide. Applications also
// generate a primary key that is a lone uuid, or a lone text column named id, without the database knowing. One
// whose default is a constant is not of that kind: it is meant for a table's only row.
const UNIQUE_KEYS = `
  select quote_ident(x.relname) as name, t.name as table, t.schema, t.attname as column, x.oid::text as index,
    coalesce(k.contype::text, 'index') as kind, case when i.indexprs is null then ${columnNames('t.oid', KEY_COLUMNS)} end as columns,
    coalesce(pg_get_constraintdef(k.oid), pg_get_indexdef(x.oid)) as definition,
    (select count(*) from pg_constraint where contype = 'f' and conindid = x.oid and conparentid = 0) as dependents
  from owned t join pg_index i on i.indrelid = t.oid join pg_class x on x.oid = i.indexrelid
  left join pg_constraint k on k.conindid = x.oid and k.contype in ('p', 'u', 'x')
  where (i.indisunique or i.indisexclusion) and not x.relispartition and t.attnum <> all(${KEY_COLUMNS})
    and not exists (
      select from pg_attribute a join pg_type y on y.oid = a.atttypid
      left join pg_attrdef d on (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
      where a.attrelid = t.oid and a.attnum = any(${KEY_COLUMNS}) and i.indisunique and (
        a.attidentity <> '' or (a.attgenerated = '' and pg_get_expr(d.adbin, d.adrelid) ~ '(nextval|uuid\\w*|random\\w*)[(]')
        or (i.indisprimary and i.indnkeyatts = 1 and (y.typname = 'uuid' or (y.typcategory = 'S' and a.attname = 'id'))
          and coalesce(pg_get_expr(d.adbin, d.adrelid), '') !~ '^''([^'']|'''')+''::[^(]*$')
      )
    )
  order by 2, 1`

const IN_SCHEMA_TOO = note(
  "Put this in a migration, where it is checked against every tenant's rows, and change the drizzle schema too.",
)

const NEEDS_GIST = 'CREATE EXTENSION IF NOT EXISTS btree_gist'
const CLEARS = /ON DELETE SET (?:NULL|DEFAULT)(?! \()/
const CLEAR_BY_HAND = note(
  'Before Postgres 15, ON DELETE SET would clear the tenant column too. So the new key refuses to delete a row that others refer to: make the application clear those references first.',
)

const CLEARS_ALL = /ON DELETE SET NULL(?! \()/

const clearsTheTenant = ({ otherColumns, definition }: ForeignKey) =>
  otherColumns !== null && CLEARS_ALL.test(blankQuotes(definition))

function clearingProblem({
  name,
  table,
  parent,
  column,
  otherColumns,
  definition,
  canSpare,
}: ForeignKey): IsolationProblem {
  const { index = 0, 0: action = '' } = CLEARS_ALL.exec(blankQuotes(definition)) ?? {}
  const instead = canSpare ? `${action} (${otherColumns})` : 'ON DELETE NO ACTION'
  const spared = withoutMatchFull(definition.slice(0, index) + instead + definition.slice(index + action.length))
  return {
    problem: `Foreign key ${name} of ${table} has ON DELETE SET NULL, which clears ${column} too. So deleting a row of ${parent} that others refer to fails, or takes those rows from their tenant.`,
    fix: fixOf(
      ...(canSpare ? [] : [CLEAR_BY_HAND]),
      `ALTER TABLE ${table} DROP CONSTRAINT ${name}, ADD CONSTRAINT ${name} ${spared}`,
      note(
        'Put this in a migration from "drizzle-kit generate --custom". Leave the drizzle schema as it is: it can\'t name the columns to clear.',
      ),
    ),
  }
}

/** The tenant column is never null, so MATCH FULL would forbid a null reference. */
function withoutMatchFull(definition: string): string {
  const at = blankQuotes(definition).indexOf(' MATCH FULL')
  return at < 0 ? definition : definition.slice(0, at) + definition.slice(at + ' MATCH FULL'.length)
}

function foreignKeyProblem(key: ForeignKey): IsolationProblem {
  const { name, table, parent, column } = key
  return {
    problem: `Foreign key ${name} of ${table} lacks ${column}. A tenant's row can refer to another tenant's row of ${parent}, and then block that row's deletion or be changed by it.`,
    fix: fixOf(...foreignKeySteps(key), IN_SCHEMA_TOO),
  }
}

/** They can be run twice, since the fix of the unique key that they rest on repeats them. */
function foreignKeySteps(key: ForeignKey): string[] {
  const { name, table, parent, column, columns, parentColumns, definition, hasParentKey, canSpare } = key
  const outline = blankQuotes(definition)
  const isTemporal = /[(,] ?PERIOD /.test(outline)
  /** A temporal key's last column is its period. */
  const widened = (list: string, mark: (last: string) => string) => {
    const last = blankQuotes(list).lastIndexOf(' ') + 1
    return `(${column}, ${isTemporal ? list.slice(0, last) + mark(list.slice(last)) : list})`
  }
  const asPeriod = (last: string) => `PERIOD ${last}`
  const parentKey = `${parent} ${widened(parentColumns, asPeriod)}`
  const asWritten = withoutMatchFull(definition.slice(/^[^)]*\)[^)]*\)/.exec(outline)?.[0].length))
  const spared = asWritten.replace(CLEARS, (action) => (canSpare ? `${action} (${columns})` : 'ON DELETE NO ACTION'))
  const indexName = quoteName(`tenant_key_${createHash('sha256').update(parentKey).digest('hex').slice(0, 10)}`)
  const temporalKey = `ALTER TABLE ${parent} ADD CONSTRAINT ${indexName} UNIQUE ${widened(parentColumns, (last) => `${last} WITHOUT OVERLAPS`)}`
  const addParentKey = isTemporal
    ? [NEEDS_GIST, `DO ${quoteText(`BEGIN ${temporalKey}; EXCEPTION WHEN duplicate_table THEN NULL; END`)}`]
    : [`CREATE UNIQUE INDEX IF NOT EXISTS ${indexName} ON ${parentKey}`]
  return [
    ...(!canSpare && CLEARS.test(asWritten) ? [CLEAR_BY_HAND] : []),
    ...(hasParentKey ? [] : addParentKey),
    `ALTER TABLE ${table} DROP CONSTRAINT ${name}, ADD CONSTRAINT ${name} FOREIGN KEY ${widened(columns, asPeriod)} REFERENCES ${parentKey}${spared}`,
  ]
}

function uniqueKeyProblem(key: UniqueKey, foreignKeys: readonly ForeignKey[]): IsolationProblem {
  const { name, table, column, kind, index, dependents } = key
  const problem = `${KINDS[kind]} ${name} of ${table} lacks ${column}. A value that one tenant has stored is refused for the others, which also tells them that it exists.`
  const resting = foreignKeys.filter((foreignKey) => foreignKey.index === index)
  if (resting.length < dependents) {
    const fix = `A table that is not isolated refers to this key. Remove that foreign key, and then add ${column} to this one.`
    return { problem, fix }
  }
  return {
    problem,
    fix: fixOf(...resting.flatMap(foreignKeySteps), ...uniqueKeySteps(key), IN_SCHEMA_TOO, ...upsertNote(key)),
  }
}

function upsertNote({ kind, table, column, columns }: UniqueKey): string[] {
  if (kind === 'x') return []
  const change =
    columns === null
      ? `put ${column} first in its target`
      : `change its target from (${columns}) to (${column}, ${columns})`
  return [
    note(
      `Where onConflictDoUpdate or onConflictDoNothing on ${table} names this key, ${change}. The old target fails with 42P10.`,
    ),
  ]
}

function uniqueKeySteps({ name, table, schema, column, kind, definition }: UniqueKey): string[] {
  const outline = blankQuotes(definition)
  const list = outline.indexOf('(') + 1
  const widened = `${column}${kind === 'x' ? ' WITH =' : ''}, ${definition.slice(list)}`
  if (kind === 'index') {
    const method = definition.slice(outline.indexOf(' USING '), list)
    return [`DROP INDEX ${schema}.${name}`, `CREATE UNIQUE INDEX ${name} ON ${table}${method}${widened}`]
  }
  return [
    ...(/^EXCLUDE USING gist| WITHOUT OVERLAPS/.test(outline) ? [NEEDS_GIST] : []),
    `ALTER TABLE ${table} DROP CONSTRAINT ${name}, ADD CONSTRAINT ${name} ${definition.slice(0, list)}${widened}`,
  ]
}
