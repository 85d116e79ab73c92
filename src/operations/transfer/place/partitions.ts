import { createHash } from 'node:crypto'
import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { OWN_PREFIX } from '../../../postgres/markers.js'
import { oidArray, QUALIFIED, RELATIONS } from '../../../postgres/predicates.js'
import { quoteText } from '../../../sql/quoting.js'
import { type CopiedPartition, keyOf, showName } from '../tenant-copy.js'
import { tryRunning } from './refusals.js'
import { placeSql } from './relations.js'
import { isTenants, type PlaceTable, readPlaceTables } from './tables.js'

/* An export's text goes into a statement here, so only constants and plain column names pass. */
const VALUE = `(?:'[^']*')+|-?\\d+(?:\\.\\d+)?|NULL|MINVALUE|MAXVALUE|true|false`
const VALUES = `\\((?:${VALUE})(?:, (?:${VALUE}))*\\)`
const BOUND = new RegExp(
  `^(?:DEFAULT|FOR VALUES (?:IN ${VALUES}|FROM ${VALUES} TO ${VALUES}|WITH \\(modulus \\d+, remainder \\d+\\)))$`,
)
const COLUMN = `(?:"[^"]*")+|[a-z_][a-z\\d_]*`
const KEY = new RegExp(`^(?:LIST|RANGE|HASH) \\((?:${COLUMN})(?:, (?:${COLUMN}))*\\)$`)

/** Its bounds overlap another partition's, or the default partition has rows within them. Either way its rows have a place. */
const HAS_A_PLACE = ['42P17', '23514']

interface PlacePartition extends CopiedPartition {
  oid: string
  root: string
  qualified: string
  parentQualified: string
  /** Its parent is partitioned by a list of tenants. */
  isByTenant: boolean
}

function partitionsAt(session: AdminSession, tables: readonly PlaceTable[]): Promise<PlacePartition[]> {
  const parents = tables.filter(({ kind }) => kind === 'p')
  if (parents.length === 0) return Promise.resolve([])
  const { schema } = placeSql(session.record)
  return session.select<PlacePartition>(`
    select c.oid::text as oid, root::text, ${schema} as schema, c.relname as name, ${QUALIFIED} as qualified,
      (select json_build_object('schema', ${schema}, 'name', p.relname) from pg_class p
        join pg_namespace n on n.oid = p.relnamespace where p.oid = parentrelid) as parent,
      (select ${QUALIFIED} from ${RELATIONS} where c.oid = parentrelid) as "parentQualified",
      pg_get_expr(c.relpartbound, c.oid) as bound, pg_get_partkeydef(c.oid) as key,
      pg_get_partkeydef(parentrelid) = format('LIST (%I)', ${quoteText(session.record.tenantColumn)}) as "isByTenant"
    from unnest(${oidArray(parents)}) as root, pg_partition_tree(root)
    join pg_class c on c.oid = relid join pg_namespace n on n.oid = c.relnamespace
    where level > 0 order by level, c.relname`)
}

/** The partitions that a copy of these tables has, and those that are for other tenants, which it must not even name. */
export async function readPartitions(session: AdminSession, tables: readonly PlaceTable[]) {
  const roots = new Map(tables.map((table) => [table.oid, table]))
  const partitions: CopiedPartition[] = []
  const others = new Set<string>()
  for (const { schema, name, parent, root, isByTenant, ...found } of await partitionsAt(session, tables)) {
    const table = roots.get(root)
    const value = table?.tenantValue ?? ''
    const isListed = isByTenant && found.bound !== 'DEFAULT'
    const values: string[] = found.bound?.match(new RegExp(VALUE, 'g')) ?? []
    const isOwn = isListed && values.some((each) => each === value || each === `'${value.replaceAll("'", "''")}'`)
    if (others.has(keyOf(parent)) || (isListed && !isOwn && table?.holding === 'rows'))
      others.add(keyOf({ schema, name }))
    else {
      const isOwnAlone = isOwn && (values.length === 1 || table?.holding === 'rows')
      // One that is partitioned by an expression arrives as one table, with all its rows.
      const key = found.key !== null && KEY.test(found.key) ? found.key : null
      partitions.push({ schema, name, parent, bound: isOwnAlone ? null : found.bound, key })
    }
  }
  return { partitions, others }
}

/**
 * Gives the place each partition that it lacks, in a short transaction of its own, since other tenants may use the
 * table. An empty partition that a failed load leaves behind harms nobody. Gives those that could not be made.
 */
export async function makePartitions(session: AdminSession, wanted: readonly CopiedPartition[]) {
  const unmade: CopiedPartition[] = []
  if (wanted.length === 0) return unmade
  const { tenantValue } = session.record
  const { tables, present } = await session.transaction(async () => {
    const tables = (await readPlaceTables(session)).filter(isTenants)
    return { tables, present: await partitionsAt(session, tables) }
  })
  /** By the names that they have in the copy, which a partition with the same bounds need not have here. */
  const parents = new Map<string, Parent>(
    tables
      .filter(({ kind }) => kind === 'p')
      .map((table) => [keyOf(table), { ...table, isShared: table.holding === 'rows' }]),
  )
  const byBound = new Map(present.map((partition) => [`${partition.parentQualified} ${partition.bound}`, partition]))

  for (const partition of wanted) {
    if (
      (partition.bound !== null && !BOUND.test(partition.bound)) ||
      (partition.key !== null && !KEY.test(partition.key))
    ) {
      throw new ProvisioningFailed(`The partition ${showName(partition)} has bounds that can't be read.`)
    }
    const parent = parents.get(keyOf(partition.parent))
    if (parent === undefined) {
      unmade.push(partition)
      continue
    }
    const bound = partition.bound ?? `FOR VALUES IN ('${tenantValue.replaceAll("'", "''")}')`
    const same = byBound.get(`${parent.qualified} ${bound}`)
    // A new partition makes Postgres search the default one, and locks every tenant out meanwhile.
    const isBarred = parent.isShared && byBound.has(`${parent.qualified} DEFAULT`)
    const made =
      same ?? (isBarred ? undefined : await session.briefly(() => attach(session, { ...partition, bound }, parent)))
    if (made === undefined) unmade.push(partition)
    else if (made.key) parents.set(keyOf(partition), { ...parent, qualified: made.qualified })
  }
  return unmade
}

interface Parent {
  qualified: string
  isShared: boolean
}

/** Attaching, unlike `PARTITION OF`, keeps nobody from the parent. The partition gets its parent's row security. */
async function attach(session: AdminSession, { name, bound, key }: CopiedPartition, parent: Parent) {
  await session.lockLedger()
  const parentOid = `${quoteText(parent.qualified)}::regclass`
  const otherName = `${[...name].slice(0, 12).join('')}_${createHash('sha256').update(`${parent.qualified} ${bound}`).digest('hex').slice(0, 8)}`
  const [found] = await session.select<{ qualified: string; security: string[] }>(`
    select qualified, array(
      select format('alter table %s enable row level security', qualified) where relrowsecurity
      union all select format('alter table %s force row level security', qualified) where relforcerowsecurity
      union all select format('create policy %I on %s as %s for %s to %s', policyname, qualified, permissive, cmd,
          (select string_agg(quote_ident(role), ',') from unnest(roles) as role))
        || coalesce(' using (' || qual || ')', '') || coalesce(' with check (' || with_check || ')', '')
      from pg_policies where schemaname = n.nspname and tablename = c.relname and not starts_with(policyname, '${OWN_PREFIX}')
    ) as security
    from ${RELATIONS}, format('%I.%I', n.nspname, case
      when to_regclass(format('%I.%I', n.nspname, ${quoteText(name)})) is null then ${quoteText(name)} else ${quoteText(otherName)} end) as qualified
    where c.oid = ${parentOid}`)
  if (found === undefined) return undefined
  const { qualified, security } = found
  const error = await tryRunning(session, [
    `create table ${qualified} (like ${parent.qualified} including defaults including constraints including generated including storage)
      ${key === null ? '' : `partition by ${key}`}`,
    `alter table ${parent.qualified} attach partition ${qualified} ${bound}`,
  ])
  if (error && HAS_A_PLACE.includes(error.code)) return undefined
  if (error)
    throw new ProvisioningFailed(
      `The partition ${showName({ schema: null, name })} could not be made: ${error.message}`,
    )
  // A policy that names its table can't be copied. With none at all, the partition shows rows only through its parent.
  await session.run(security.filter((statement) => statement.startsWith('alter')))
  await tryRunning(
    session,
    security.filter((statement) => statement.startsWith('create')),
  )
  return { qualified, key }
}
