import { DRIZZLE_SCHEMA, LEDGER } from '../../postgres/markers.js'
import { IS_TENANT_SCHEMA } from '../../postgres/predicates.js'
import type { Queries } from '../../postgres/select.js'
import type { TenantPath, TenantPlace } from '../schema-rewriter/edits.js'
import type { Statement } from '../schema-rewriter/statements.js'

const NAMED = [
  ['pg_class', 'relname', 'relnamespace'],
  ['pg_type', 'typname', 'typnamespace'],
  ['pg_proc', 'proname', 'pronamespace'],
  ['pg_opclass', 'opcname', 'opcnamespace'],
  ['pg_ts_dict', 'dictname', 'dictnamespace'],
  ['pg_ts_config', 'cfgname', 'cfgnamespace'],
]

/** Asks the database what the edits of `statements` need to know about the schemas beside the tenant's. */
export async function readTenantPlace(
  sql: Queries,
  path: TenantPath,
  statements: readonly Statement[],
  calledTexts: readonly string[] = [],
): Promise<TenantPlace> {
  const { sharedSchemas } = path
  const edits = statements.flatMap((each) => each.edits)
  const extensionNames = new Set<string>()
  const sharedNames = new Set<string>()
  const namedSchemas = await readNamedSchemas(sql, [...statements.map(({ text }) => text), ...calledTexts])
  const place = { ...path, namedSchemas, publicIsTaken: false, extensionNames, sharedNames }

  const objects = NAMED.map(
    ([catalog, name, namespace]) => `
      select o.${name}::text as name, n.nspname::text as schema, exists (
        select from pg_catalog.pg_depend d
        where d.classid = 'pg_catalog.${catalog}'::regclass and d.objid = o.oid and d.deptype = 'e') as member
      from pg_catalog.${catalog} o join pg_catalog.pg_namespace n on n.oid = o.${namespace}
      where o.${name} = any(array(select jsonb_array_elements_text($1::text::jsonb)::name))
        and o.${namespace} = any(array(
          select oid from pg_catalog.pg_namespace
          where nspname = any(array(select jsonb_array_elements_text($2::text::jsonb)::name))))`,
  )
  const names = new Set([LEDGER, ...edits.flatMap(({ name }) => name ?? [])])
  const rows = await sql.unsafe<{ name: string; schema: string; member: boolean }[]>(objects.join(' union all '), [
    JSON.stringify([...names]),
    JSON.stringify(['public', DRIZZLE_SCHEMA, ...sharedSchemas]),
  ])
  for (const row of rows) {
    if (row.name === LEDGER) place.publicIsTaken ||= row.schema === 'public' || row.schema === DRIZZLE_SCHEMA
    else if (row.member && row.schema === 'public') extensionNames.add(row.name)
    else if (!row.member && sharedSchemas.includes(row.schema)) sharedNames.add(row.name)
  }
  return place
}

/** A look-up that asks whether `auth.users` exists must get the true answer, whether or not the tenant lists `auth`. */
async function readNamedSchemas(sql: Queries, texts: readonly string[]): Promise<string[]> {
  const lookups = texts.filter((text) => /\bpg_[a-z]|information_schema|^(?:select|call)\b/i.test(text))
  const strings = new Set(lookups.flatMap((text) => text.match(/(?<=['{,]"?)[^'"{},.\s]{1,63}(?="?['.,}])/g) ?? []))
  if (strings.size === 0) return []
  const rows = await sql.unsafe<{ name: string }[]>(
    `select nspname::text as name from pg_catalog.pg_namespace n
    where nspname = any(array(select jsonb_array_elements_text($1::text::jsonb)::name))
      and nspname !~ '^pg_' and nspname not in ('public', '${DRIZZLE_SCHEMA}') and not ${IS_TENANT_SCHEMA}`,
    [JSON.stringify([...strings])],
  )
  return rows.map(({ name }) => name)
}
