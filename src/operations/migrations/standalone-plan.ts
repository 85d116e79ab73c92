import type { TransactionSql } from 'postgres'
import { lex } from '../../sql/lexer.js'
import { quoteName } from '../../sql/quoting.js'
import { DEFINITION, spellOutIndex } from './index-definition.js'
import { findStandalone, type RelationName, type Standalone } from './sql/standalone.js'
import { TokenList } from './sql/token-list.js'

/** What a statement that runs outside a transaction still has to do, judging by the catalog. */
export interface StandalonePlan {
  /** The oids of the tables that it locks. */
  tables: string[]
  /** What to send next, with every name qualified. There is nothing if the statement's work is done. */
  text?: string
  /** Whether its work is done once `text` has run. If not, it is planned again. */
  completes?: boolean
  /** What to send if `text` fails. */
  cleanUp?: string
}

interface Relation {
  /** Its own oid, or its table's if it is an index. */
  table: string
  schema: string
  name: string
  qualified: string
}

interface Circumstances {
  /** The schema of a name that has none. Without it, the search path decides. */
  ownSchema: string | undefined
  /** Whether an earlier run may have sent the statement. */
  wasClaimed: boolean
}

/** `text` is the statement as it reads for the target, and the transaction has the file's settings. */
export async function planStandalone(tx: TransactionSql, text: string, given: Circumstances): Promise<StandalonePlan> {
  const standalone = findStandalone(new TokenList(lex(text)))
  if (standalone === undefined) throw new Error('The statement can run in a transaction.')
  const { action, relations: names, optional } = standalone
  const relations: Relation[] = []
  for (const name of names) {
    const relation = await resolve(tx, name, given.ownSchema)
    if (relation) relations.push(relation)
    else if (action === 'drop index' && (optional || given.wasClaimed)) return { tables: [] }
    else throw new Error(`relation ${quoteName(name.name)} does not exist`)
  }
  const withNames = (written: readonly string[]) =>
    names.reduceRight(
      (result, { start, end }, index) => result.slice(0, start) + written[index] + result.slice(end),
      text,
    )

  const [first] = relations
  if (action === 'create index' && first) {
    return planIndex(tx, standalone, first, (copy) => withNames([copy]).replace(/\bconcurrently\b/i, ''))
  }
  const tables = relations.map(({ table }) => table)
  const qualified = withNames(relations.map((relation) => relation.qualified))
  if (first || given.ownSchema === undefined) return { tables, text: qualified, completes: true }
  // A VACUUM that names no table is for all of the tenant's.
  const own = await tx<{ name: string }[]>`
    select format('%I.%I', n.nspname, c.relname) as name from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where n.nspname = ${given.ownSchema} and c.relkind in ('r', 'm')`
  return { tables, text: `${text} ${own.map(({ name }) => name).join(', ')}`, completes: true }
}

async function resolve(tx: TransactionSql, { schema, name }: RelationName, ownSchema: string | undefined) {
  const written = [schema ?? ownSchema, name].flatMap((part) => (part === undefined ? [] : quoteName(part))).join('.')
  const [relation] = await tx<Relation[]>`
    select coalesce(i.indrelid, c.oid)::text as table, n.nspname::text as schema, c.relname::text as name,
      format('%I.%I', n.nspname, c.relname) as qualified
    from pg_class c join pg_namespace n on n.oid = c.relnamespace left join pg_index i on i.indexrelid = c.oid
    where c.oid = to_regclass(${written}::text)`
  return relation
}

async function planIndex(
  tx: TransactionSql,
  { index, optional }: Standalone,
  table: Relation,
  onCopy: (copy: string) => string,
): Promise<StandalonePlan> {
  const { name: given, definition, predicate } = await spellOutIndex(tx, table, onCopy)
  const tables = [table.table]
  for (let number = 0; ; number++) {
    const name = number === 0 ? given : `${given.slice(0, 63 - String(number).length)}${number}`
    const qualified = `${quoteName(table.schema)}.${quoteName(name)}`
    const drop = `drop index concurrently if exists ${qualified}`
    const [found] = await tx.unsafe<{ invalid: boolean | null; same: boolean | null }[]>(
      `select i.indrelid = $2::text::oid and not i.indisvalid as invalid,
        i.indrelid = $2::text::oid and i.indisunique::text = $3::text and ${DEFINITION} = $4::text as same
      from pg_class c left join pg_index i on i.indexrelid = c.oid where c.oid = to_regclass($1::text)`,
      [qualified, table.table, String(index?.unique), definition],
    )
    if (found === undefined) {
      const where = predicate === null ? '' : ` WHERE ${predicate}`
      const space = index?.tablespace === undefined ? '' : ` tablespace ${quoteName(index.tablespace)}`
      const body = definition.slice(0, definition.length - where.length) + space + where
      const head = `create ${index?.unique ? 'unique ' : ''}index concurrently ${quoteName(name)}`
      return { tables, text: `${head} on ${table.qualified} ${body}`, completes: true, cleanUp: drop }
    }
    // IF NOT EXISTS would take what a failed build has left for the index.
    if (found.invalid) return { tables, text: drop }
    if (found.same || optional) return { tables }
    if (index?.name !== undefined) {
      throw Object.assign(new Error(`relation ${quoteName(name)} already exists`), { code: '42P07' })
    }
  }
}
