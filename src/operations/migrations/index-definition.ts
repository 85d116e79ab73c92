import type { TransactionSql } from 'postgres'
import { hasCode } from '../../postgres/sqlstates.js'
import { quoteName } from '../../sql/quoting.js'

/** What follows `ON table` in the definition of pg_index `i`. With an empty search path, every name is qualified. */
export const DEFINITION = `substring(pg_catalog.pg_get_indexdef(i.indexrelid) from
  '^CREATE (?:UNIQUE )?INDEX (?:"[^"]*"|[^" ])+ ON (?:ONLY )?(?:"[^"]*"|[^" ])+ (.*)$')`

/** No such function, type, operator class or collation. */
const NOT_FOUND = ['42883', '42704']

export interface WantedIndex {
  name: string | undefined
  unique: boolean
  tablespace: string | undefined
  /** What follows `ON table` in the statement. */
  tail: string
}

export interface SpelledIndex {
  /** The name that it was given, or that Postgres would give it. */
  name: string
  /** As `DEFINITION` gives it. */
  definition: string
  /** What to write after `ON table`, so that it means the same under the connection's default search path. */
  tail: string
}

/**
 * A concurrent build runs outside any transaction, where a pooler lets no search path be set. So Postgres is first
 * asked what the statement means, by building the index on an empty, temporary copy of its table. That needs the
 * right to create temporary tables, which every role has by default. It leaves the transaction's search path empty.
 */
export async function spellOutIndex(
  tx: TransactionSql,
  table: { name: string; qualified: string },
  wanted: WantedIndex,
): Promise<SpelledIndex> {
  // It has the table's name, which drizzle-kit puts before each column of a condition.
  const copy = `pg_temp.${quoteName(table.name)}`
  await tx.unsafe(`create table ${copy} (like ${table.qualified})`)
  const meant = await buildOn(tx, copy, wanted)
  await tx`set local search_path to default`
  const byDefault = await tx
    .savepoint((inner) => buildOn(inner, copy, wanted))
    .catch((error: unknown) => {
      if (!hasCode(error, ...NOT_FOUND)) throw error
    })
  await tx.unsafe(`drop table ${copy}; set local search_path to ''`)

  const { name, definition, predicate } = meant
  if (byDefault?.definition === definition) return { name, definition, tail: wanted.tail }
  const where = predicate === null ? '' : ` WHERE ${predicate}`
  const space = wanted.tablespace === undefined ? '' : ` TABLESPACE ${quoteName(wanted.tablespace)}`
  return { name, definition, tail: definition.slice(0, definition.length - where.length) + space + where }
}

async function buildOn(tx: TransactionSql, copy: string, { name, unique, tail }: WantedIndex) {
  await tx.unsafe(
    `create ${unique ? 'unique ' : ''}index ${name === undefined ? '' : quoteName(name)} on ${copy} ${tail}`,
  )
  await tx`set local search_path to ''`
  const [index] = await tx.unsafe<{ name: string; definition: string; predicate: string | null }[]>(
    `select c.relname::text as name, ${DEFINITION} as definition, pg_get_expr(i.indpred, i.indrelid) as predicate
    from pg_index i join pg_class c on c.oid = i.indexrelid where i.indrelid = $1::text::regclass`,
    [copy],
  )
  if (index === undefined) throw new Error('The statement made no index.')
  await tx.unsafe(`drop index pg_temp.${quoteName(index.name)}`)
  return index
}
