import type { TransactionSql } from 'postgres'
import { quoteName } from '../../sql/quoting.js'

/** What follows `ON table` in the definition of pg_index `i`, with every name in it qualified. */
export const DEFINITION = `substring(pg_catalog.pg_get_indexdef(i.indexrelid) from
  '^CREATE (?:UNIQUE )?INDEX (?:"[^"]*"|[^" ])+ ON (?:ONLY )?(?:"[^"]*"|[^" ])+ (.*)$')`

export interface IndexDefinition {
  /** The name that it was given, or that Postgres would give it. */
  name: string
  /** From USING on. */
  definition: string
  predicate: string | null
}

/**
 * Has Postgres spell out an index, by building it on an empty, temporary copy of its table. A concurrent build runs
 * outside any transaction, where a pooler lets no search path be set, so each name in it must carry its schema.
 * `onCopy` gives the statement for that copy. The search path is left empty.
 */
export async function spellOutIndex(
  tx: TransactionSql,
  table: { name: string; qualified: string },
  onCopy: (copy: string) => string,
): Promise<IndexDefinition> {
  // It has the table's name, which drizzle-kit puts before each column of a condition.
  const copy = `pg_temp.${quoteName(table.name)}`
  await tx.unsafe(`create table ${copy} (like ${table.qualified})`)
  await tx.unsafe(onCopy(copy))
  await tx`select set_config('search_path', '', true)`
  const [index] = await tx.unsafe<IndexDefinition[]>(
    `select c.relname::text as name, ${DEFINITION} as definition, pg_get_expr(i.indpred, i.indrelid) as predicate
    from pg_index i join pg_class c on c.oid = i.indexrelid where i.indrelid = $1::text::regclass`,
    [copy],
  )
  await tx.unsafe(`drop table ${copy}`)
  if (index === undefined) throw new Error('The statement made no index.')
  return index
}
