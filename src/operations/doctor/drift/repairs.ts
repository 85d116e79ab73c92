import { quoteName, quoteText } from '../../../sql/quoting.js'
import { mentions, valuesOf } from './definitions.js'
import { type Difference, objectOf } from './differences.js'
import { type SchemaObject, type Structure, tableIn } from './structure.js'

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
