import { fixOf, note } from '../../../database/isolation/rows/row-fixes.js'
import { mentions, type SchemaObject, type Structure, tableIn, valuesOf } from '../../../postgres/structure.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { type Difference, objectOf } from './differences.js'

/** The statements that end each difference for which SQL is safe, in an order that can run. They only ever add. */
export function repairsOf(structure: Structure, differences: readonly Difference[]): Map<Difference, string[]> {
  const repairs = new Map<Difference, string[]>()
  const unmended: Difference[] = []
  for (const difference of differences.toSorted((one, other) => turnOf(one) - turnOf(other))) {
    const statements = unmended.some((other) => hinders(other, difference)) ? [] : repair(structure, difference)
    // A terminal would change a control character.
    if (statements.length > 0 && !/\p{Cc}/u.test(statements.join())) repairs.set(difference, statements)
    else unmended.push(difference)
  }
  return repairs
}

const ORDER = ['table', 'function', 'enum', 'column', 'constraint', 'index', 'foreign key', 'trigger', 'policy']
const isForeignKey = ({ kind, definition }: SchemaObject) => kind === 'constraint' && definition.startsWith('FOREIGN')
const isPrimaryKey = ({ kind, definition }: SchemaObject) => kind === 'constraint' && definition.startsWith('PRIMARY')

/** Within a kind, what the tenant has comes before what it lacks. */
function turnOf(difference: Difference): number {
  const object = objectOf(difference)
  return ORDER.indexOf(isForeignKey(object) ? 'foreign key' : object.kind) * 2 + Number(difference.how === 'missing')
}

/** Whether `difference` may depend on `unmended`, or be the same thing under a new name. */
function hinders(unmended: Difference, difference: Difference): boolean {
  if (difference.how !== 'missing') return false
  const { theirs } = difference
  const other = objectOf(unmended)
  if (other.kind === theirs.kind && other.table === theirs.table && unmended.how === 'removed') {
    if (other.kind === 'column' || other.kind === 'enum') return true
  }
  if (other.kind === 'constraint' || other.kind === 'index') {
    const isKey = /^(PRIMARY|UNIQUE|CREATE UNIQUE)/.test(other.definition) && 'theirs' in unmended
    return isKey && isForeignKey(theirs) && mentions(theirs.definition, other.table)
  }
  if (other.kind === 'column' && other.table !== theirs.table && !mentions(theirs.definition, other.table)) return false
  return ['table', 'function', 'enum', 'column'].includes(other.kind) && mentions(theirs.definition, other.name)
}

function repair(structure: Structure, difference: Difference): string[] {
  if (difference.how === 'missing') {
    return hasDouble(structure, difference.theirs) ? [] : add(structure, difference.theirs)
  }
  if (difference.how !== 'changed') return []
  const { own, theirs } = difference
  if (own.kind === 'enum') return addValues(own, theirs)
  const isUnbuilt = own.state === 'invalid' && own.definition === theirs.definition
  return isUnbuilt && tableIn(structure, own.table)?.definition === 'table'
    ? [`REINDEX INDEX ${quoteName(own.name)}`]
    : []
}

/** Whether the tenant has the key or index under another name, or its name on something else. */
function hasDouble({ objects }: Structure, object: SchemaObject): boolean {
  const isKeyOrIndex = ({ kind }: SchemaObject) => kind === 'constraint' || kind === 'index'
  const unnamed = ({ definition }: SchemaObject) => definition.replace(/INDEX .*? ON /, '')
  const isDouble = (own: SchemaObject) =>
    own.table === object.table
      ? own.name === object.name || unnamed(own) === unnamed(object) || (isPrimaryKey(own) && isPrimaryKey(object))
      : own.name === object.name && own.kind === 'index'
  return isKeyOrIndex(object) && [...objects.values()].some((own) => isKeyOrIndex(own) && isDouble(own))
}

function add(structure: Structure, object: SchemaObject): string[] {
  const { kind, definition, state } = object
  const [table, name] = [quoteName(object.table), quoteName(object.name)]
  if (state !== null) return []
  switch (kind) {
    case 'enum':
      return [`CREATE TYPE ${name} AS ENUM (${valuesOf(object).map(quoteText).join(', ')})`]
    case 'column': {
      const isOfTable = /^(partitioned )?table$/.test(tableIn(structure, object.table)?.definition ?? '')
      const needsMore = /\b(nextval|current_setting)\(/.test(definition)
      return isOfTable && !needsMore ? [`ALTER TABLE ${table} ADD COLUMN ${name} ${definition}`] : []
    }
    case 'constraint':
      return seeingAllRows(structure, object, `ALTER TABLE ${table} ADD CONSTRAINT ${name} ${definition}`)
    case 'index':
      // With ONLY, the index of a partitioned table would stay invalid.
      return [definition.replace(' ON ONLY ', ' ON ')]
    case 'trigger':
      return [definition]
    case 'policy':
      return [`CREATE POLICY ${name} ON ${table} ${definition}`]
    default:
      return []
  }
}

/** Under forced row security, Postgres checks a new foreign key against the rows that the owner sees, which are none. */
function seeingAllRows({ objects }: Structure, constraint: SchemaObject, statement: string): string[] {
  if (!isForeignKey(constraint)) return [statement]
  const forced = [...objects.values()]
    .filter(({ state, table }) => state === 'forced' && (table === constraint.table || mentions(statement, table)))
    .map(({ table }) => `ALTER TABLE ${quoteName(table)}`)
  return [
    ...forced.map((alter) => `${alter} NO FORCE ROW LEVEL SECURITY`),
    statement,
    ...forced.map((alter) => `${alter} FORCE ROW LEVEL SECURITY`),
  ]
}

/** Only if the tenant's values are some of the others', in the same order. */
function addValues(own: SchemaObject, theirs: SchemaObject): string[] {
  const [present, wanted] = [valuesOf(own), valuesOf(theirs)]
  if (JSON.stringify(wanted.filter((value) => present.includes(value))) !== JSON.stringify(present)) return []
  return wanted.flatMap((value, index) => {
    if (present.includes(value)) return []
    const next = wanted.slice(index).find((later) => present.includes(later))
    const position = next === undefined ? '' : ` BEFORE ${quoteText(next)}`
    return `ALTER TYPE ${quoteName(own.name)} ADD VALUE ${quoteText(value)}${position}`
  })
}

const LOCK_TIMEOUT = "SET LOCAL lock_timeout = '3s'"

/** A script that runs `statements` under each search path, in each of the databases. */
export function fixScript(
  databases: readonly string[],
  paths: readonly string[],
  statements: readonly string[],
): string {
  const advice = [
    `Run this in ${databases.length > 1 ? 'each of the databases' : 'the database'} ${databases.join(', ')}, as the owner of the tables.`,
    'It locks each table while it works, and fails if stored rows break a new constraint: correct those rows first.',
    ...(statements.some((each) => each.includes(' ADD COLUMN '))
      ? ['If a migration also filled in a new column, fill it in afterwards.']
      : []),
  ]
  // An enum's new value can't be used until it is committed.
  const valuesEnd = statements.findLastIndex((statement) => statement.startsWith('ALTER TYPE')) + 1
  const steps = [statements.slice(0, valuesEnd), statements.slice(valuesEnd)].filter((step) => step.length > 0)
  const script = paths.length > 1 ? loopOver(paths, steps) : inOneSchema(paths.join(), steps)
  return `${note(advice.join('\n'))}\n${script}`
}

function inOneSchema(path: string, steps: readonly string[][]): string {
  return fixOf(
    ...steps.flatMap((step) => ['BEGIN', LOCK_TIMEOUT, `SET LOCAL search_path = ${path}`, ...step, 'COMMIT']),
  )
}

/** It commits after each schema, so that it holds the locks of one tenant at a time. */
function loopOver(paths: readonly string[], steps: readonly string[][]): string {
  const enter = "PERFORM set_config('search_path', tenant_path, true)"
  const body = fixOf(...steps.flatMap((step) => [LOCK_TIMEOUT, enter, ...step, 'COMMIT']))
  const block = `DECLARE tenant_path text; BEGIN\nFOREACH tenant_path IN ARRAY ARRAY[${paths.map(quoteText).join(', ')}] LOOP\n${body}\nEND LOOP; END`
  let tag = '$fix$'
  while (block.includes(tag)) tag = `$_${tag.slice(1)}`
  return `${note('It commits after each schema. If it stops, run doctor again for the schemas that are left.')}\nDO ${tag} ${block} ${tag};`
}
