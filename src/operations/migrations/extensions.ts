import type { TenantRecord } from '../../config/types.js'
import { quote } from '../../errors.js'
import type { Queries } from '../../postgres/select.js'
import type { TenantPath } from '../schema-rewriter/edits.js'
import type { Statement } from '../schema-rewriter/statements.js'
import { type MigrationFile, perFile } from './migration-files.js'

/** Where Postgres finds none of citext's operators it takes those of text, so no query fails. */
export const CITEXT_OUT_OF_REACH = `The tenants' queries would not find citext's operators, and would compare its values with case. Add "public" to "sharedSchemas".`

export const isInstall = ({ kind, installs, names }: Statement) =>
  installs || (kind === 'extension' && names.has('create'))

export const installsCitextAnywhere = (statement: Statement) =>
  isInstall(statement) && !statement.names.has('schema') && /\bextension\b[^;]*\bcitext\b/i.test(statement.text)

const installsInPublic = perFile(({ statements }) =>
  statements.some((each) => isInstall(each) && (!each.names.has('schema') || each.names.has('public'))),
)

/**
 * The schemas that a tenant's migrations search. An extension is installed once in a database, so it can't lie in a
 * tenant's schema. Files that install one therefore search `public` too, though the tenant's queries may not.
 */
export function pathOf({ schemaName, sharedSchemas }: TenantRecord, files: readonly MigrationFile[]): TenantPath {
  const borrowsPublic = !sharedSchemas.includes('public') && files.some(installsInPublic)
  return {
    schema: schemaName ?? 'public',
    sharedSchemas: borrowsPublic ? [...sharedSchemas, 'public'] : sharedSchemas,
    borrowsPublic,
  }
}

/** After a statement that installs extensions: a problem and a fix for each that the tenant's queries won't find. */
export async function extensionsOutOfReach(
  tx: Queries,
  { sharedSchemas }: TenantRecord,
  statement: Statement,
): Promise<[problem: string, fix: string][]> {
  const installed = await tx<{ name: string; schema: string }[]>`
    select extname::text as name, nspname::text as schema
    from pg_catalog.pg_extension join pg_catalog.pg_namespace n on n.oid = extnamespace
    where nspname <> 'pg_catalog' order by 1`
  const named = new Set(statement.text.toLowerCase().match(/[\w-]+/g))
  const beyond = installed.filter(({ name, schema }) => named.has(name) && !sharedSchemas.includes(schema))
  if (
    beyond.some(({ name, schema }) => name === 'citext' && schema === 'public') &&
    installsCitextAnywhere(statement)
  ) {
    throw new Error(CITEXT_OUT_OF_REACH)
  }
  return beyond.map(({ name, schema }) => [
    `The extension ${quote(name)} lies in the schema ${quote(schema)}, which is not on the tenants' search path. Columns, defaults and indexes that use it work, but queries and function bodies won't find its functions and operators${name === 'citext' ? ', and will compare with case' : ''}.`,
    `If they use any, add ${quote(schema)} to "sharedSchemas".`,
  ])
}
