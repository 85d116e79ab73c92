import { createHash } from 'node:crypto'
import { CATALOG_SCHEMA } from '../../../config/checks/names.js'
import { quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { ledgerSchemaOf } from '../../../postgres/markers.js'
import { withPartitions } from '../../../postgres/predicates.js'
import { essenceOf, isPrintedByVersion, oneLine, valuesOf } from '../../../postgres/structure.js'
import { type AnyObject, type EverythingRow, structureQuery } from '../../../postgres/structure-query.js'
import { quoteName } from '../../../sql/quoting.js'
import { withoutGuard } from '../load/shared-triggers.js'
import { keyOf, type NamedObject, type PortableName, showName, type TenantCopy } from '../tenant-copy.js'
import type { Transfer } from '../transfer.js'
import { relationsAt, schemasAt } from './relations.js'

/*
 * Only rows are copied, and the migrations make the rest. So whatever was made, changed or dropped by hand at either
 * end shows as a difference between the two structures, which are read as `doctor` reads them for drift.
 */

const MOST_NAMED = 20

type Tables = readonly { oid: string }[]
export type ObjectName = Pick<NamedObject, 'kind' | 'schema' | 'table' | 'name'>

export const objectKey = ({ kind, schema, table, name }: ObjectName) => JSON.stringify([kind, schema, table, name])

/** What the place has besides the rows of these tables. `isUsed` tells what a copy of the tenant should have too. */
async function objectsAt({ files }: Transfer, session: AdminSession, tables: Tables) {
  const { record } = session
  const [place] = await session.select<{
    schemas: { nspname: string; schema: string | null; own: boolean }[]
    listed: PortableName[]
    roles: string[]
    extensions: string[]
  }>(`select
    array(select to_json(s) from (${schemasAt(record)}) as s where nspname <> '${CATALOG_SCHEMA}') as schemas,
    array(select json_build_object('schema', schema, 'name', relname) from (${relationsAt(record)}) as c
      where oid in (${withPartitions(tables)})) as listed,
    array(select rolname from pg_roles where oid in (select unnest(polroles) from pg_policy where polrelid in (${withPartitions(tables)}))) as roles,
    array(select extname from pg_extension) as extensions`)
  const { schemas = [], listed = [], roles = [], extensions = [] } = place ?? {}
  const isNamed = (role: string) => files.some(({ statements }) => statements.some(({ text }) => text.includes(role)))
  const areas = schemas.map(({ nspname }) => ({ schema: nspname, ledger: ledgerSchemaOf(record) }))
  // The query changes the search path, and locks what it prints.
  const rows = await session.undone(() =>
    session.select<EverythingRow>(structureQuery(areas, roles.filter(isNamed), 'everything')),
  )

  const home = schemas.find(({ schema }) => schema === null)?.nspname ?? 'public'
  const listedKeys = new Set(listed.map(keyOf))
  const objects = schemas.flatMap(({ schema, own }, index) =>
    // A row tenant has no schema of its own, and uses what is in the default one.
    namedIn(rows[index]?.contents ?? [], schema, home, own || schema === null, listedKeys),
  )
  const isUsed = record.isolation === 'database'
  for (const name of extensions) objects.push({ kind: 'extension', schema: null, table: null, name, isUsed })
  const enums = schemas.flatMap(({ schema, own }, index) =>
    (own || schema === null ? (rows[index]?.contents ?? []) : [])
      .filter(({ kind }) => kind === 'enum')
      .map((object) => ({ schema, name: object.name, values: valuesOf(object) })),
  )
  return { objects, enums, version: rows[0]?.version ?? 0 }
}

function namedIn(found: AnyObject[], schema: string | null, home: string, isUsed: boolean, listed: Set<string>) {
  const relations = new Map(found.flatMap((object) => (object.kind === 'table' ? [[object.name, object]] : [])))
  const queries = new Map(found.flatMap((object) => (object.kind === 'query' ? [[object.name, object]] : [])))
  const isListed = (name: string) => listed.has(keyOf({ schema, name }))
  return found.flatMap((object): (NamedObject & { isUsed: boolean })[] => {
    const { kind, table, name, definition, state } = object
    if (kind === 'query') return []
    if (kind === 'table') {
      if (state === 'partition') return [{ kind: state, schema, table: null, name, isUsed: isListed(name) }]
      if (definition === 'table' || definition === 'partitioned table') return []
      return [{ kind: definition, schema, table: null, name, isUsed, ...hashed(queries.get(name) ?? object, home) }]
    }
    const owner = relations.get(table)
    const isOfView = owner !== undefined && queries.has(table)
    // A view's columns follow from its query, and `migrate` sets some row security by the isolation.
    const isImplied = kind === 'column' ? isOfView : kind === 'row security' && owner?.state === 'partition'
    if (isImplied || state === 'invalid') return []
    const used = table === '' || isOfView ? isUsed : isListed(table)
    return [{ kind, schema, table: table || null, name, isUsed: used, ...(state !== 'closed' && hashed(object, home)) }]
  })
}

/** An export holds the hash alone, since a function's body or a trigger's arguments may have a secret in them. */
function hashed(object: AnyObject, home: string): Pick<NamedObject, 'hash' | 'isPrintedByVersion'> {
  const { kind } = object
  const printed = object.definition ?? ''
  let text = oneLine(kind === 'trigger' ? withoutGuard(printed) : printed)
  // A `schema` tenant's code has that schema's name wherever the files have `public`.
  if (kind !== 'enum') {
    text = text.replaceAll(quoteName(home), 'public').replaceAll(`'${home}'`, "'public'")
    text = text.replace(/(?<![\w$])([\w$]+|"public")(\.?)/g, (all, word: string, dot: string) => {
      const isPublic = word.toLowerCase() === 'public' || word === '"public"'
      // Postgres 16 stopped qualifying the columns of a view on one table.
      if (dot) return isPublic || word === home || kind === 'query' ? '' : all
      return isPublic ? 'public' : all
    })
  }
  // A load leaves a constraint so when old rows don't meet it, and says so then.
  const essence = essenceOf({ ...object, definition: text.replaceAll(' NOT VALID', '') })
  const mayDiffer = kind === 'function' ? / (?:BEGIN ATOMIC|RETURN) /.test(text) && / sql /.test(text) : true
  const isByVersion = mayDiffer && isPrintedByVersion({ definition: text.replace(/^SELECT /, '') })
  return {
    hash: createHash('sha256').update(essence).digest('hex').slice(0, 16),
    ...(isByVersion && { isPrintedByVersion: true }),
  }
}

/** What a copy of these tables needs the migrations to make. */
export async function readObjects(transfer: Transfer, session: AdminSession, tables: Tables) {
  const { objects, enums, version } = await objectsAt(transfer, session, tables)
  return { enums, objects: objects.flatMap(({ isUsed, ...object }) => (isUsed ? object : [])), serverVersion: version }
}

export interface Differences {
  lacking: NamedObject[]
  changed: NamedObject[]
  /** They may differ only in how two versions of Postgres print them. */
  unclear: NamedObject[]
  added: NamedObject[]
}

/** How this place differs from the copy's source, in these tables and in what belongs to no table. */
export async function compareObjects(
  transfer: Transfer,
  session: AdminSession,
  copy: Pick<TenantCopy, 'objects' | 'serverVersion'>,
  tables: Tables,
): Promise<Differences> {
  const { objects, version } = await objectsAt(transfer, session, tables)
  const here = new Map(objects.map((object) => [objectKey(object), object]))
  const differences: Differences = { lacking: [], changed: [], unclear: [], added: [] }
  for (const theirs of copy.objects) {
    const ours = here.get(objectKey(theirs))
    here.delete(objectKey(theirs))
    if (ours === undefined) differences.lacking.push(theirs)
    if (!ours?.hash || !theirs.hash || ours.hash === theirs.hash) continue
    const isUnclear = version !== copy.serverVersion && ours.isPrintedByVersion && theirs.isPrintedByVersion
    differences[isUnclear ? 'unclear' : 'changed'].push(theirs)
  }
  if (copy.serverVersion === undefined) return differences

  // Partitions come and go at run time, and in another schema the source may have shared what is the tenant's here.
  const theirTables = new Set(copy.objects.map(({ schema, table, name }) => keyOf({ schema, name: table ?? name })))
  differences.added = [...here.values()].filter(({ isUsed, kind, schema, table }) => {
    if (table !== null) return isUsed && theirTables.has(keyOf({ schema, name: table }))
    return schema === null && kind !== 'partition' && kind !== 'extension'
  })
  return differences
}

export function warnOfDifferences({ warn }: Transfer, { lacking, changed, unclear, added }: Differences): void {
  const say = (objects: NamedObject[], what: string, advice: string) => {
    if (objects.length > 0) warn(`${what}: ${showObjects(objects)}. ${advice}`)
  }
  const inMigration = 'If the change was meant, put it in a migration.'
  say(
    lacking,
    "The migrations don't make these, so the new place lacks them",
    'Add a migration that makes them, or make them there by hand.',
  )
  say(changed, 'These are not defined at the new place as they were where the data comes from', inMigration)
  say(added, 'The new place has these, which were not where the data comes from', inMigration)
  say(
    unclear,
    "The two versions of Postgres print these in other words, so they can't be compared",
    'Compare them by hand.',
  )
}

export function showObjects(objects: readonly ObjectName[]): string {
  const shown = objects.map(({ kind, schema, table, name }) => {
    const what = /^[a-z ]{1,30}$/.test(kind) ? kind : quote(kind)
    if (table === null) return `${what} ${showName({ schema, name })}`
    return `${what}${name && ` ${quote(name)}`} on ${showName({ schema, name: table })}`
  })
  const more = shown.length > MOST_NAMED ? ` and ${shown.length - MOST_NAMED} more` : ''
  return shown.sort().slice(0, MOST_NAMED).join(', ') + more
}
