import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { quoteText } from '../../../sql/quoting.js'
import { type CopiedSequence, keyOf, type PortableName, showName, showNames } from '../tenant-copy.js'
import { relationsAt } from './relations.js'

const READS_AT_ONCE = 50

interface PlaceSequence extends PortableName {
  qualified: string
  own: boolean
  owner: string
  /** The oids of the tables whose columns draw from it. */
  tables: string | null
  /** The table whose column owns it. */
  table: string | null
  isAlterable: boolean
  ascends: boolean
  cycles: boolean
  step: string
  start: string
  min: string
  max: string
  cache: string
  /** Null if it has given no value yet. */
  value: string | null
}

async function sequencesAt(session: AdminSession): Promise<PlaceSequence[]> {
  const found = await session.select<PlaceSequence>(`
    select c.schema, c.relname::text as name, c.qualified, c.own, c.relowner::regrole::text as owner,
      seqincrement > 0 as ascends, seqincrement::text as step, seqstart::text as start, seqcycle as cycles,
      seqmin::text as min, seqmax::text as max, seqcache::text as cache, pg_has_role(c.relowner, 'usage') as "isAlterable", (
        select (select relname::text from pg_class where oid = refobjid) from pg_depend
        where classid = 'pg_class'::regclass and objid = c.oid and refclassid = classid and deptype in ('a', 'i') limit 1
      ) as table, (
        select string_agg(coalesce(a.adrelid, d.refobjid)::text, ',') from pg_depend d
        left join pg_attrdef a on d.classid = 'pg_attrdef'::regclass and a.oid = d.objid
        where d.refclassid = 'pg_class'::regclass and (d.classid = 'pg_class'::regclass and d.objid = c.oid
          or d.classid = 'pg_attrdef'::regclass and d.refobjid = c.oid)) as tables
    from (${relationsAt(session.record)}) as c join pg_sequence on seqrelid = c.oid
    where c.own or (has_schema_privilege(c.relnamespace, 'usage') and has_sequence_privilege(seqrelid, 'select'))
    order by c.schema collate "C" nulls first, c.relname`)
  if (found.length === 0) return []
  // After RESTART WITH, or setval(…, false), `last_value` is the next value rather than the last one.
  const reads = found.map(
    ({ qualified, step, start }, index) => `
      select ${index} as index, case when is_called then last_value::text
        when last_value <> ${start} then (last_value::numeric - (${step}))::text end as value from ${qualified}`,
  )
  const values: { value: string | null }[] = []
  // The time to plan a union grows with the square of its length.
  for (let start = 0; start < reads.length; start += READS_AT_ONCE) {
    const some = reads.slice(start, start + READS_AT_ONCE)
    values.push(...(await session.query<{ value: string | null }>(`${some.join(' union all ')} order by 1`)))
  }
  return found.map((sequence, index) => ({ ...sequence, value: values[index]?.value ?? null }))
}

/** Sequences are outside any snapshot: read after one was taken, they are past every value in it. */
export async function readSequences(
  session: AdminSession,
  copied: readonly { oid: string }[],
): Promise<CopiedSequence[]> {
  const found = await sequencesAt(session)
  const oids = new Set(copied.map(({ oid }) => oid))
  return found.flatMap(({ schema, name, value, own, tables, table }) => {
    const isShared = !own && !tables?.split(',').some((oid) => oids.has(oid))
    return value === null
      ? []
      : { schema, name, value, ...(isShared && { isShared }), ...(table !== null && { table }) }
  })
}

/** Gives the place's sequences by their keys, and refuses a copy that needs one more. */
export async function matchSequences(session: AdminSession, wanted: readonly CopiedSequence[]) {
  const here = new Map((await sequencesAt(session)).map((sequence) => [keyOf(sequence), sequence]))
  const missing = wanted.filter((sequence) => !sequence.isShared && !here.has(keyOf(sequence)))
  if (missing.length > 0) {
    throw new ProvisioningFailed(
      `The migrations don't make the sequence ${showNames(missing)}, so it can't be carried. Add a migration that makes it, or drop it. An import leaves it out if "skipTables" (--skip-table) names it.`,
    )
  }
  return here
}

/**
 * Moves on the sequences of which sessions keep values in stock. Only a committed ALTER makes them drop that stock, which
 * may hold the copy's keys. So call it outside a transaction, before the rows are loaded.
 */
export async function raiseCachedSequences(
  session: AdminSession,
  wanted: readonly CopiedSequence[],
  isLiving = false,
): Promise<void> {
  if (wanted.length === 0 || (await session.query('select from pg_sequence where seqcache > 1 limit 1')).length === 0)
    return
  const values = new Map(wanted.map((sequence) => [keyOf(sequence), sequence.value]))
  for (const sequence of await sequencesAt(session)) {
    const value = values.get(keyOf(sequence))
    if (value === undefined || sequence.cache === '1' || !sequence.isAlterable || (isLiving && sequence.cycles))
      continue
    const alter = `alter sequence ${sequence.qualified} cache ${sequence.cache}`
    await session.briefly(() => session.run([alter, raising(sequence, value)]))
  }
}

/** A sequence that has given nothing yet takes any value, and so does the tenant's own if it cycles. */
function raising({ qualified, own, cycles, ascends, step, start, min, max }: PlaceSequence, copied: string): string {
  const value = BigInt(copied)
  // It was restarted at its first value, so the one before is out of bounds.
  const isBeforeFirst = ascends ? value < BigInt(min) : value > BigInt(max)
  const state = isBeforeFirst ? `${value + BigInt(step)}, false` : value
  const isUnused = `not is_called and last_value = ${start}`
  const condition = own && cycles ? 'true' : `${isUnused} or last_value ${ascends ? '<=' : '>='} ${value}`
  return `select setval(${quoteText(qualified)}, ${state}) from ${qualified} where ${condition}`
}

/**
 * Moves each sequence on to the copy's value. None goes back, except by cycling.
 * A rollback would not undo that, so a living tenant's cycling ones stay.
 */
export async function raiseSequences(
  session: AdminSession,
  wanted: readonly CopiedSequence[],
  isLiving = false,
): Promise<void> {
  const here = await matchSequences(session, wanted)
  const ownRaises: string[] = []
  for (const { value, ...name } of wanted) {
    const sequence = here.get(keyOf(name))
    if (sequence === undefined || !isBehind(sequence, value) || (isLiving && sequence.cycles)) continue
    const { qualified, owner } = sequence
    const raise = raising(sequence, value)
    if (sequence.own) ownRaises.push(raise)
    else {
      // Other tenants draw from it, and could pass the value between our look and our write. ALTER locks them out.
      await session
        .brieflyUndone(() => session.run([`alter sequence ${qualified} owner to ${owner}`, raise]))
        .catch((cause: unknown) => {
          if (!(cause instanceof Error) || session.signal?.aborted) throw cause
          throw new ProvisioningFailed(`Sequence ${showName(sequence)} could not be raised: ${cause.message}`)
        })
    }
  }
  await session.run(ownRaises)
}

function isBehind({ value: current, ascends, own, cycles }: PlaceSequence, value: string): boolean {
  return (
    current === null || (own && cycles) || (ascends ? BigInt(current) < BigInt(value) : BigInt(current) > BigInt(value))
  )
}
