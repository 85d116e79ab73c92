import postgres from 'postgres'
import { ProvisioningFailed, quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { ledgerSchemaOf, OWN_PREFIX } from '../../../postgres/markers.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { checkOthersSpared, countsToSpareOthers } from '../load/clear.js'
import { collision } from '../load/collisions.js'
import { inWaves } from '../load/load-copy.js'
import type { TablePair } from '../load/match-tables.js'
import { showName } from '../tenant-copy.js'
import { type CarriedTable, hasKey, imageOf, keyNames, valuesIn } from './carried-tables.js'
import { loosen, readWriteRules, type WriteRules } from './write-rules.js'

/*
 * Writes one round's changes at the new place, with every constraint in force. Only a whole snapshot satisfies the keys,
 * so a round can't be split. Its rows stay in two temporary tables, and the mover's memory does not grow with them.
 *
 * `sent` is what the old place sent. `work` is what differs here: a row to insert, to update in place, or to delete and
 * perhaps insert again. Whatever refers to a deleted row is deleted too and comes back, so that no cascade finds a row.
 */
interface Scratch {
  sent: string
  work: string
}

/** The `depth` of a row that is updated. A new row has none, and a deleted one has the number of references that led to it. */
const IN_PLACE = -1

type Target = CarriedTable & WriteRules & Scratch

interface Counts {
  relation: number
  updates: number
  deletes: number
  inserts: number
  /** The deleted rows whose references have not been followed yet. */
  newest: number
}

/** A table at the new place did not hold, or did not store, what the round took it to. */
export class Diverged extends Error {
  constructor(readonly table: CarriedTable) {
    super(
      `Table ${showName(table.to.table)} did not take its changes as they were sent. Check that its columns have the same types in both places, and that nothing else writes to the new place.`,
    )
  }
}

export class ChangeWriter {
  /** The tables in which rows have swapped unique values. A row of these is updated in place only if it keeps its own. */
  readonly #swapping = new Set<Target>()

  private constructor(
    private readonly targets: readonly Target[],
    private readonly scratch: Scratch,
    /** The tables in the order in which they are written, for the sake of checks that read other tables. */
    private readonly waves: readonly TablePair[][],
  ) {}

  static async open(session: AdminSession, tables: readonly CarriedTable[]): Promise<ChangeWriter> {
    const rules = await readWriteRules(session, tables)
    // Without the right to temporary tables they lie beside the ledger, whose lock a round has, and are never committed.
    const temporary = await session.query(`select where has_database_privilege(current_database(), 'temp')`)
    const prefix = `${temporary.length > 0 ? 'pg_temp' : quoteName(ledgerSchemaOf(session.record))}.${OWN_PREFIX}`
    const scratch = { sent: `${prefix}sent`, work: `${prefix}work` }
    const targets = rules.flatMap((each, index) => (tables[index] ? { ...tables[index], ...each, ...scratch } : []))
    const waves = await inWaves(
      session,
      tables.map(({ pair }) => pair),
    )
    return new ChangeWriter(targets, scratch, waves)
  }

  /** Starts a round, and gives the function that ends it. Starting may wait for locks, so it comes before any pause. */
  async prepare(session: AdminSession): Promise<() => Promise<void>> {
    const { sent, work } = this.scratch
    const create = `create ${sent.startsWith('pg_temp.') ? 'temp' : 'unlogged'} table`
    await session.run([
      `${create} ${sent} (relation int, net int, key text[] collate "C", image text[] collate "C")`,
      `${create} ${work} (relation int, part oid, tid tid, depth int, image text[] collate "C")`,
      `create index on ${work} (tid)`,
      'set constraints all immediate',
    ])
    const restore = await loosen(session, this.targets)
    return () => restore().then(() => session.run([`drop table ${sent}, ${work}`]))
  }

  receive(session: AdminSession, bytes: AsyncIterable<Buffer>): Promise<void> {
    return session.copyIn(`copy ${this.scratch.sent} from stdin`, bytes)
  }

  /** Writes what was received, and gives by how many rows the tenant has grown. */
  async apply(session: AdminSession, changed: readonly CarriedTable[], whole: readonly CarriedTable[]) {
    const sent = [...changed, ...whole].flatMap(({ index }) => this.targets[index] ?? [])
    await checkReceived(session, sent)
    const unknown = whole.find(({ to, isExpected }) => to.table.holding === 'shared' && !isExpected)
    if (unknown) {
      throw new ProvisioningFailed(
        `Table ${showName(unknown.to.table)} was truncated or rewritten during the move. It is shared at the new place, so the tenant's rows there can't be told from others.`,
      )
    }
    const written = sent.filter(({ isExpected }) => !isExpected)
    await session.run([
      ...written.filter(({ index }) => whole.some((table) => table.index === index)).map(withdrawRows),
      'savepoint round',
    ])
    for (;;) {
      try {
        await session.run(written.map((table) => (table.to.key.length > 0 ? this.#byKey(table) : byImage(table))))
        return await this.#write(session, await this.#followReferences(session))
      } catch (error) {
        if (!(error instanceof postgres.PostgresError) || !['23505', '23P01'].includes(error.code)) throw error
        const { schema_name, table_name, constraint_name = '' } = error
        const table = this.targets.find(({ names }) => names.some(([s, t]) => s === schema_name && t === table_name))
        if (table === undefined) throw error
        if (this.#swapping.has(table))
          throw table.to.table.holding === 'rows' ? collision(showName(table.to.table), constraint_name) : error
        this.#swapping.add(table)
        await session.query('rollback to round')
      }
    }
  }

  /** The columns that an UPDATE leaves alone. */
  #fixedOf(table: Target): string[] {
    const fixed = [...keyNames(table.to), ...table.fixed, ...(this.#swapping.has(table) ? table.unique : [])]
    return table.columns.filter((name) => fixed.includes(name) || fixed.includes(null))
  }

  #byKey(table: Target): string {
    const { index, to, columns, sent, work } = table
    const fixedIn = (row: string) => this.#fixedOf(table).map((name) => `${row}.image[${columns.indexOf(name) + 1}]`)
    return `insert into ${work}
      select ${index}, here.tableoid, here.ctid, case when here.ctid is null then null
        when s.image is not null and array[${fixedIn('s')}] = array[${fixedIn('here')}] then ${IN_PLACE} else 0 end, s.image
      from (select * from ${sent} where relation = ${index} offset 0) as s left join lateral (
        select r.tableoid, r.ctid, ${imageOf(to, 'r', columns)} as image from ${to.rows} as r
        where ${hasKey(to, 'r', valuesIn(to, 's.key', keyNames(to)), 's.key')} offset 0) as here on true
      where here.image is distinct from s.image`
  }

  /** Adds the rows that refer to deleted ones, until there are no more. */
  async #followReferences(session: AdminSession): Promise<Counts[]> {
    for (let depth = 0; ; depth++) {
      const counts = await session.select<Counts>(`
        select relation, count(*) filter (where depth = ${IN_PLACE}) as updates, count(*) filter (where depth >= 0) as deletes,
          count(image) filter (where depth is distinct from ${IN_PLACE}) as inserts, count(*) filter (where depth = ${depth}) as newest
        from ${this.scratch.work} group by 1`)
      const parents = counts.flatMap(({ relation, newest }) => (newest > 0 && this.targets[relation]) || [])
      const statements = parents.flatMap((parent) =>
        parent.references.flatMap(({ child: oid, columns }) => {
          const child = this.targets.find(({ to, isExpected }) => to.table.oid === oid && !isExpected)
          return child ? referringRows(parent, child, columns, depth) : []
        }),
      )
      if (statements.length === 0) return counts
      await session.run(statements)
    }
  }

  /** One statement deletes, and one updates and then inserts. Foreign keys are checked at the end of each. */
  async #write(session: AdminSession, counts: readonly Counts[]): Promise<number> {
    const [deletes, writes]: [Write[], Write[]] = [[], []]
    for (const count of counts) {
      const table = this.targets[count.relation]
      if (table === undefined) continue
      if (table.rule !== null && count.updates + count.deletes > 0) {
        throw new ProvisioningFailed(
          `Table ${showName(table.to.table)} can't be carried while its rows change: its rule ${quote(table.rule)} would act on them again. Use a trigger instead.`,
        )
      }
      if (count.deletes > 0) deletes.push(deletion(table, count))
      if (count.updates + count.inserts > 0) writes.push(updateAndInsert(table, count, this.#fixedOf(table)))
    }
    // Neighbours may refer by now to the rows of a shared table that the load filled.
    const before =
      deletes.some(({ table }) => table.to.table.holding === 'shared') && (await countsToSpareOthers(session))
    const inOrder = this.waves.map((wave) => writes.filter(({ table }) => wave.includes(table.pair)))
    for (const parts of [deletes, ...inOrder].filter(({ length }) => length > 0)) {
      const checks = parts.map(({ table, isRight }) => `select ${table.index} as index where (${isRight}) is not true`)
      const [wrong] = await session.query<{ index: number }>(
        `with ${parts.flatMap((part) => part.statements).join()} ${checks.join(' union all ')}`,
      )
      const table = wrong && this.targets[wrong.index]
      if (table) throw new Diverged(table)
    }
    if (before) {
      const meant = counts.map(
        (each) => [this.targets[each.relation]?.to.table.oid, each.updates + each.deletes] as const,
      )
      await checkOthersSpared(session, before, new Map(meant))
    }
    return counts.reduce((sum, { inserts, deletes }) => sum + inserts - deletes, 0)
  }
}

/** Refuses the rows that a load would: those that a shared table lacks, or that would become another tenant's. */
async function checkReceived(session: AdminSession, tables: readonly Target[]): Promise<void> {
  const { tenantColumn, tenantValue } = session.record
  for (const { index, from, to, columns, isExpected, sent } of tables) {
    const images = `select image from ${sent} where relation = ${index} and net > 0 and image is not null`
    if (isExpected) {
      const lacking = `${images} except select ${imageOf(to, 'r', columns)} from ${to.table.source} as r limit 1`
      if ((await session.query(lacking)).length === 0) continue
      throw new ProvisioningFailed(
        `Table ${showName(to.table)} is shared at the new place, and lacks rows that the tenant wrote during the move. Give the table tenantId() and tenantPolicy().`,
      )
    }
    if (to.table.holding !== 'rows' || from.table.holding === 'rows') continue
    const isOwn = `${valuesIn(to, 'image', columns)[columns.indexOf(tenantColumn)] ?? 'null'} = ${quoteText(tenantValue)}`
    const strays = `select from (${images} offset 0) as sent where (${isOwn}) is not true limit 1`
    if ((await session.query(strays)).length === 0) continue
    throw new ProvisioningFailed(
      `Table ${showName(to.table)} got rows during the move whose ${quote(tenantColumn)} is not the tenant's, so they can't go into a table that tenants share. Correct or delete those rows first.`,
    )
  }
}

/** For a table that was sent whole: each row here counts as deleted, unless it was sent. */
function withdrawRows({ index, to, columns, sent }: Target): string {
  if (to.key.length === 0)
    return `insert into ${sent} select ${index}, -1, null, ${imageOf(to, 'r', columns)} from ${to.rows} as r`
  return `insert into ${sent} (relation, key) select ${index}, ${imageOf(to, 'r', keyNames(to))} from ${to.rows} as r
    except select relation, key from ${sent} where relation = ${index}`
}

/** With no key, a row is found by a scan. One that is missing gets no `tid`, and so fails the count of deleted rows. */
function byImage({ index, to, columns, sent, work }: Target): string {
  // The planner knows nothing of a temporary table, and would scan once for each of its rows.
  return `set local enable_nestloop = off;
    with ${OWN_PREFIX}net as (select image, sum(net) as net from ${sent} where relation = ${index} group by 1)
    insert into ${work}
    select ${index}, here.tableoid, here.ctid, case when net < 0 then 0 end, case when net > 0 then s.image end
    from (select *, generate_series(1, abs(net)) as nth from ${OWN_PREFIX}net) as s left join (
      select *, row_number() over (partition by image) as nth
      from (select r.tableoid, r.ctid, ${imageOf(to, 'r', columns)} as image from ${to.rows} as r) as imaged
      where exists (select from ${OWN_PREFIX}net where net < 0) and image in (select image from ${OWN_PREFIX}net where net < 0)
    ) as here on here.image = s.image and here.nth = s.nth;
    set local enable_nestloop = on`
}

const isRow = (work: string, row: string) => `${row}.ctid = ${work}.tid and ${row}.tableoid = ${work}.part`

/** Marks the rows that refer to those of this `depth` as deleted. Each comes back as it is, or as it was to be updated. */
function referringRows(parent: Target, child: Target, columns: Target['references'][0]['columns'], depth: number) {
  const refers = columns.map(
    (column) => `p.${quoteName(column.parent)} ${column.equals} r.${quoteName(column.child)} ${column.collate}`,
  )
  const { work } = parent
  const found = `${OWN_PREFIX}found`
  // OFFSET keeps each of these a look-up for each row.
  return `with ${found} as (
      select distinct on (r.tableoid, r.ctid) r.* from ${work} as w,
      lateral (select * from ${parent.to.rows} as p where ${isRow('w', 'p')} offset 0) as p,
      lateral (select r.tableoid, r.ctid, ${imageOf(child.to, 'r', child.columns)} as image from ${child.to.rows} as r
        where ${refers.join(' and ')} offset 0) as r
      where w.relation = ${parent.index} and w.depth = ${depth}
    ), ${OWN_PREFIX}turned as (
      update ${work} as w set depth = ${depth + 1} where w.ctid = any(array(
        select known.ctid from ${found} as r,
        lateral (select k.ctid from ${work} as k where ${isRow('k', 'r')} and k.depth = ${IN_PLACE} offset 0) as known))
    )
    insert into ${work} select ${child.index}, r.tableoid, r.ctid, ${depth + 1}, r.image from ${found} as r
    where not exists (select from ${work} as w where ${isRow('w', 'r')} offset 0)`
}

/** Parts of a WITH, and a condition that shows them to have done what was meant. */
interface Write {
  table: Target
  statements: string[]
  isRight: string
}

function deletion(table: Target, { deletes }: Counts): Write {
  const name = `${OWN_PREFIX}deleted_${table.index}`
  const statement = `${name} as (delete from ${table.to.table.source} as r using ${table.work} as w
    where w.relation = ${table.index} and w.depth >= 0 and ${isRow('w', 'r')} returning 1)`
  return { table, statements: [statement], isRight: `(select count(*) from ${name}) = ${deletes}` }
}

/** What is stored must hash to what the old place sent. */
function updateAndInsert(table: Target, { updates }: Counts, fixed: readonly string[]): Write {
  const { index, to, columns, work } = table
  const [updated, inserted] = [`${OWN_PREFIX}updated_${index}`, `${OWN_PREFIX}inserted_${index}`]
  const hashOf = (image: string) => `hashtextextended(${image}::text collate "C", 0) as hash`
  const returning = `returning ${hashOf(imageOf(to, 'r', columns))}`
  const values = valuesIn(to, 'w.image', columns)
  const changes = columns.flatMap((name, at) => (fixed.includes(name) ? [] : `${quoteName(name)} = ${values[at]}`))
  const update = `update ${to.table.source} as r set ${changes.join()} from ${work} as w
    where w.relation = ${index} and w.depth = ${IN_PLACE} and ${isRow('w', 'r')} ${returning}`
  // Counting the updates makes them run first, and free the unique values that they give up.
  const insert = `insert into ${to.table.qualified} as r ${columns.length > 0 ? `(${columns.map(quoteName).join()})` : ''}
    overriding system value select ${values.join()} from ${work} as w
    where w.relation = ${index} and w.depth is distinct from ${IN_PLACE} and w.image is not null
      and (select count(*) from ${updated}) >= 0 ${returning}`
  const sumOf = (hashes: string) => `(select array[count(*), sum(hash)] from (${hashes}) as hashes)`
  const meant = `select ${hashOf('image')} from ${work} where relation = ${index} and image is not null`
  return {
    table,
    statements: [
      `${updated} as (${updates > 0 ? update : 'select 0 as hash where false'})`,
      `${inserted} as (${insert})`,
    ],
    isRight: `${sumOf(`table ${updated} union all table ${inserted}`)} = ${sumOf(meant)}`,
  }
}
