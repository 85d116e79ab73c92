import type { Queries } from '../../postgres/select.js'
import { lex } from '../../sql/lexer.js'
import { quoteName } from '../../sql/quoting.js'
import { TokenList } from '../../sql/token-list.js'

/**
 * A publication's name is unique in its database, so `schema` tenants share it, and each one adds, sets and drops only
 * its own tables there. Gives `false` if a DROP PUBLICATION has left the publication itself in place.
 */
export async function runOnPublication(tx: Queries, text: string, schema: string): Promise<boolean> {
  const list = new TokenList(lex(text))
  const verb = list.word(0)
  const at = list.phrase(2, 2) === 'if exists' ? 4 : 2
  const name = list.name(at) ?? ''
  const alter = `alter publication ${quoteName(name)}`
  const isThere = (await tx`select from pg_catalog.pg_publication where pubname = ${name}`).length > 0
  const listsTables = /^(?:for|set) tables?$/.test(list.phrase(at + 1, 2))

  if (!isThere || (verb === 'alter' && !listsTables)) {
    await tx.unsafe(text)
    return true
  }
  if (verb !== 'create') {
    const names = list.tokens.flatMap((_, index) =>
      index === at || (verb === 'drop' && list.word(index - 1) === ',') ? (list.name(index) ?? []) : [],
    )
    for (const each of names) await dropOwnTables(tx, each, schema)
  }
  if (listsTables) {
    const options = list.outer({ from: at, to: list.length }).find((index) => list.word(index) === 'with')
    const { start, end } = list.range({ from: at + 2, to: options ?? list.length })
    await tx.unsafe(`${alter} add ${text.slice(start, end)}`)
  }
  return verb !== 'drop'
}

async function dropOwnTables(tx: Queries, publication: string, schema: string): Promise<void> {
  const [server] = await tx<
    { schemas: boolean }[]
  >`select to_regclass('pg_catalog.pg_publication_namespace') is not null as schemas`
  const ofSchemas = `union all select p.pubname, n.nspname, format('tables in schema %I', n.nspname)
    from pg_catalog.pg_publication_namespace m join pg_catalog.pg_publication p on p.oid = m.pnpubid
    join pg_catalog.pg_namespace n on n.oid = m.pnnspid`
  const members = await tx.unsafe<{ member: string }[]>(
    `select member from (
      select p.pubname, n.nspname, format('table only %I.%I', n.nspname, c.relname) as member
      from pg_catalog.pg_publication_rel m join pg_catalog.pg_publication p on p.oid = m.prpubid
      join pg_catalog.pg_class c on c.oid = m.prrelid join pg_catalog.pg_namespace n on n.oid = c.relnamespace
      ${server?.schemas ? ofSchemas : ''}
    ) as each where pubname = $1::text and nspname = $2::text`,
    [publication, schema],
  )
  for (const { member } of members) await tx.unsafe(`alter publication ${quoteName(publication)} drop ${member}`)
}
