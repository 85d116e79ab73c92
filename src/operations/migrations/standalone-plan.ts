import type { TransactionSql } from 'postgres'
import { selectOn } from '../../postgres/select.js'
import { lex } from '../../sql/lexer.js'
import { quoteName, quoteText } from '../../sql/quoting.js'
import { TokenList } from '../../sql/token-list.js'
import { findStandalone, type RelationName } from '../schema-rewriter/standalone.js'
import { relationsIn } from './held-rights.js'
import { DEFINITION, spellOutIndex, type WantedIndex } from './index-definition.js'
import type { Claim } from './progress.js'

/** What a statement that runs outside a transaction still has to do, judging by the catalog. */
export interface StandalonePlan {
  /** What to send next, with every name qualified. There is nothing if the statement's work is done. */
  text?: string
  /** Whether its work is done once `text` has run. Otherwise the catalog is asked again. */
  completes?: boolean
  /** The name of the index that `text` builds. */
  index?: string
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

/** A statement that runs outside a transaction, with the relations that it names looked up. */
export interface ResolvedStandalone {
  /** The oids of the tables that it locks. */
  tables: string[]
  /** Reads the catalog, so call it once no other run is at work on the tables. */
  plan(): Promise<StandalonePlan>
}

/**
 * `text` is the statement as it reads for the target, and the transaction has the file's settings. A name with no
 * schema is in `ownSchema`, or else on the search path. With a `claim`, an earlier run may have sent the statement.
 */
export async function resolveStandalone(
  tx: TransactionSql,
  text: string,
  ownSchema: string | undefined,
  claim: Claim | undefined,
): Promise<ResolvedStandalone> {
  const standalone = findStandalone(new TokenList(lex(text)))
  if (standalone === undefined) throw new Error('The statement can run in a transaction.')
  const { action, relations: names, optional, index } = standalone
  const relations: Relation[] = []
  for (const name of names) {
    const relation = await resolve(tx, name, ownSchema)
    if (relation) relations.push(relation)
    else if (action === 'drop index' && (optional || claim)) return { tables: [], plan: async () => ({}) }
    else throw new Error(`relation ${quoteName(name.name)} does not exist`)
  }

  async function plan(): Promise<StandalonePlan> {
    const [first] = relations
    if (index && first) return planIndex(tx, first, { ...index, tail: text.slice(names[0]?.end) }, optional, claim)
    const qualified = names.reduceRight(
      (result, { start, end }, at) => result.slice(0, start) + relations[at]?.qualified + result.slice(end),
      text,
    )
    if (action === 'drop index') return { text: `drop index concurrently if exists ${first?.qualified}` }
    if (first || ownSchema === undefined) return { text: qualified, completes: true }
    // A VACUUM that names no table is for all of the tenant's.
    const own = await selectOn(tx)<{ name: string }>(`
      select format('%I.%I', ${quoteText(ownSchema)}, relname) as name from pg_class
      where relkind in ('r', 'm') and oid = any(array(${relationsIn(`${quoteText(quoteName(ownSchema))}::regnamespace`)}))`)
    return { text: `${text} ${own.map(({ name }) => name).join(', ')}`, completes: true }
  }
  return { tables: relations.map(({ table }) => table), plan }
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
  table: Relation,
  wanted: WantedIndex,
  optional: boolean,
  claim: Claim | undefined,
): Promise<StandalonePlan> {
  const { name: given, definition, tail } = await spellOutIndex(tx, table, wanted)
  // Postgres numbers the name of an index that has none, until it is free.
  for (let number = 0; ; number++) {
    const name = number === 0 ? given : `${given.slice(0, 63 - String(number).length)}${number}`
    const qualified = `${quoteName(table.schema)}.${quoteName(name)}`
    const drop = `drop index concurrently if exists ${qualified}`
    const [found] = await tx.unsafe<{ valid: boolean | null; same: boolean | null }[]>(
      `select i.indisvalid as valid, i.indisunique::text = $3::text and ${DEFINITION} = $4::text as same
      from pg_class c left join pg_index i on i.indexrelid = c.oid and i.indrelid = $2::text::oid
      where c.oid = to_regclass($1::text)`,
      [qualified, table.table, String(wanted.unique), definition],
    )
    if (found === undefined) {
      const head = `create ${wanted.unique ? 'unique ' : ''}index concurrently ${quoteName(name)}`
      return { text: `${head} on ${table.qualified} ${tail}`, index: name, cleanUp: drop }
    }
    // IF NOT EXISTS would take what a failed build has left for the index.
    if (found.valid === false) return { text: drop }
    if (found.same || optional || (found.valid && claim?.index === name)) return {}
    if (wanted.name !== undefined) {
      throw Object.assign(new Error(`relation ${quoteName(name)} already exists`), { code: '42P07' })
    }
  }
}
