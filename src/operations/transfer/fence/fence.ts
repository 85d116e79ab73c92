import { randomBytes } from 'node:crypto'
import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed } from '../../../errors.js'
import { markAt, writerLock } from '../../../moves/fence.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import {
  CLOSED,
  FENCED,
  LEDGER,
  LOCK_CLASS,
  ledgerSchemaOf,
  logName,
  markName,
  OPEN,
  TENANT_SETTING,
} from '../../../postgres/markers.js'
import { isImplied, oidArray, withPartitions } from '../../../postgres/predicates.js'
import { hasCode, LOCK_NOT_AVAILABLE } from '../../../postgres/sqlstates.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { timings } from '../../../timings.js'
import { ledgerIn } from '../../migrations/ledger.js'
import { type PlaceTable, readPlaceTables } from '../place/tables.js'

/*
 * The fence stops a tenant's writes in the database itself, so it holds for a process that never hears of the move.
 *
 * It is a statement trigger on every table, which also fires for an UPDATE that matches no row. Reads pass, and under
 * `row` so does a session that sets no tenant. The triggers are
 * installed open, one table at a time, while the tenant serves. A write of the tenant then takes a shared advisory lock
 * until its transaction ends, and reads the mark's sequence. Closing takes that lock exclusively, and sets the sequence.
 * So closing waits for this tenant's writers alone, and it takes effect on all tables at once. A sequence is outside
 * every snapshot, so a transaction at repeatable read that began earlier sees it too.
 */

/** Puts the fence, as open or closed as it was, on each table that lacks it. The place must have a mark. */
export async function installFence(session: AdminSession, holdMs?: number): Promise<void> {
  const { record } = session
  const missing = await session.transaction(async () => {
    const tables = (await readPlaceTables(session)).filter((table) => table.holding !== 'shared' || table.roleOwns)
    const of = (holding: PlaceTable['holding']) => withPartitions(tables.filter((table) => table.holding === holding))
    const isTenant = `pg_catalog.current_setting('${TENANT_SETTING}', true) = ${quoteText(record.tenantValue)}`
    // The tenant may go on using a shared table from another schema of this database.
    const [home] = await session.query<{ name: string | null }>('select current_schema()::text as name')
    const isFromHere = `${isTenant} and pg_catalog.current_schema() = ${quoteText(home?.name ?? '')}`
    await session.query(refusingFunction(record, isTenant, isFromHere))
    // Every schema tenant's mark has the same name, and a table's triggers must not.
    const name = markName(record)
    const onShared = record.isolation === 'schema' ? `${name}_${randomBytes(6).toString('hex')}` : name
    return {
      own: [
        // Under database isolation, earlier releases make no tenant setting.
        ...(await missingTriggers(session, name, of('own'), 'true')),
        ...(record.isolation === 'row' ? [] : await missingTriggers(session, name, ledgerOid(record), 'true')),
      ],
      shared: [
        ...(await missingTriggers(session, onShared, of('rows'), isTenant)),
        ...(await missingTriggers(session, onShared, of('shared'), isFromHere)),
      ],
    }
  })
  for (const text of missing.own) await betweenWrites(session, { isOwn: true, holdMs }, () => session.query(text))
  for (const text of missing.shared) await betweenWrites(session, { isOwn: false, holdMs }, () => session.query(text))
}

const BRIEF_TRIES = 3

/**
 * Runs DDL that waits for a table's writers, as `briefly` does. A tenant whose long transactions overlap leaves no moment
 * for it. So after a few tries the tenant is paused for longer each time, up to `holdMs`, and its neighbours are not.
 */
export function betweenWrites<T>(
  session: AdminSession,
  { isOwn, holdMs = 0 }: { isOwn: boolean; holdMs: number | undefined },
  fn: () => Promise<T>,
): Promise<T> {
  let tries = 0
  async function patiently<R>(step: () => Promise<R>): Promise<R> {
    const waitMs = Math.min(timings.briefLockMs * 3 ** (tries - BRIEF_TRIES), holdMs)
    await session.query(`set local lock_timeout = ${waitMs}`)
    return step().catch((error: unknown) => {
      if (waitMs < holdMs || !hasCode(error, LOCK_NOT_AVAILABLE)) throw error
      throw new ProvisioningFailed(
        `After the holdMs of ${holdMs} it was still waiting for a transaction of the tenant to end. Try again, with a longer holdMs (--hold) if need be.`,
      )
    })
  }
  return session.briefly(async () => {
    if (++tries <= BRIEF_TRIES || holdMs <= timings.briefLockMs) return fn()
    if (isOwn) return patiently(fn)
    await patiently(() => lockOutWriters(session))
    await session.query(`set local lock_timeout = ${timings.briefLockMs}`)
    return fn()
  })
}

const ledgerOid = (record: TenantRecord) => `to_regclass(${quoteText(ledgerIn(ledgerSchemaOf(record)))})`

/**
 * A transaction that holds the migration lock passes: a migration of a shared database, a load or a drop. It does not
 * pass at the ledger, so that a migration which set out for the old place fails there rather than reports success.
 * A cascade from a shared table passes too, unless this tenant started it here: an old copy must not hinder neighbours.
 */
function refusingFunction(record: TenantRecord, isTenant: string, isFromHere: string): string {
  const message = `Tenant "${record.id}" is moving or has moved, so this copy of its data takes no writes.`
  // A trigger's function may set a search path of its own, so the tenant's write passes only as a foreign key's action.
  const isOfKey = `stack ~ 'WHERE [$][0-9]+[^ ]* OPERATOR[(]'`
  const isCascade = `tg_op in ('UPDATE', 'DELETE') and pg_catalog.pg_trigger_depth() > 1
    and ((${isTenant}) is not true or (${isFromHere}) is not true and ${isOfKey})`
  const body = `declare stack text; begin
    get diagnostics stack = pg_context;
    if ${record.isolation === 'database' ? 'false' : isCascade} then return null; end if;
    if tg_table_name <> '${LEDGER}' and exists (
      select from pg_catalog.pg_locks where locktype = 'advisory' and classid = ${LOCK_CLASS.ledger}
        and objsubid = 2 and pid = pg_catalog.pg_backend_pid() and granted
    ) then return null; end if;
    raise exception using errcode = '${FENCED}', message = ${quoteText(message)},
      hint = 'If no move is running, "tenantry doctor" says what to do.';
  end`
  return `create or replace function ${markAt(record)}() returns trigger language plpgsql as ${quoteText(body)}`
}

async function missingTriggers(session: AdminSession, name: string, oids: string, applies: string): Promise<string[]> {
  const { record } = session
  const tables = await session.query<{ name: string; disabled: string | null }>(`
    select c.oid::regclass::text as name, quote_ident(tgname) as disabled from pg_class c
    left join pg_trigger on tgrelid = c.oid and tgfoid = ${fenceFunction(record)}
    where c.oid in (${oids}) and tgenabled is distinct from 'A' order by c.oid`)
  // The lock is refused only while the fence is closing, and never to a transaction that has it already.
  const refuses = `case when (${applies}) is not true then false
    when not pg_try_advisory_xact_lock_shared(${writerLock(record)}) then true
    else pg_sequence_last_value(${quoteText(markAt(record))}::regclass) is distinct from ${OPEN} end`
  return tables.map((table) => {
    const create = `create trigger ${name} before insert or update or delete or truncate on ${table.name}
      for each statement when (${refuses}) execute function ${markAt(record)}();`
    return `${table.disabled ? '' : create} alter table ${table.name} enable always trigger ${table.disabled ?? name}`
  })
}

const fenceFunction = (record: TenantRecord) => `to_regprocedure(${quoteText(`${markAt(record)}()`)})`

/** Waits for the tenant's transactions that have written, and refuses its other writes until this transaction ends. */
export async function lockOutWriters(session: AdminSession): Promise<void> {
  await session.query(`select pg_advisory_xact_lock(${writerLock(session.record)})`)
}

/** Refuses the tenant's writes from the start, and for good once its writers have ended. They get `waitMs`, or with 0 any time. */
export function closeFence(session: AdminSession, waitMs = 0): Promise<void> {
  const close = () => lockOutWriters(session).then(() => setSwitch(session, CLOSED))
  return session.transaction(close, undefined, [`set local lock_timeout = ${Math.ceil(waitMs)}`])
}

/** Lets writes through again. It waits for no lock. */
export function openFence(session: AdminSession): Promise<void> {
  return session.transaction(() => setSwitch(session, OPEN))
}

/** An abort does not cut this short, so that it can't take effect after the undo that follows the abort. */
async function setSwitch({ sql, record }: AdminSession, value: number): Promise<void> {
  await sql.unsafe(
    `select setval(${quoteText(markAt(record))}, ${value}), set_config('synchronous_commit', 'on', true)`,
  )
}

/** Lets migrations run at an old copy that is about to be filled again. The tenant's writes stay fenced. */
export async function unfenceLedger(session: AdminSession): Promise<void> {
  const { record } = session
  if (record.isolation === 'row') return
  const drop = `drop trigger if exists ${markName(record)} on ${ledgerIn(ledgerSchemaOf(record))}`
  await session.briefly(() => session.query(drop))
}

/** A schema tenant's fence and log also stand on tables outside its schema, which a drop of the schema must not reach. */
export async function unfenceSharedTables(session: AdminSession): Promise<void> {
  await removeLog(session)
  const isOutside = 'relnamespace <> (select pronamespace from pg_proc where oid = tgfoid)'
  await dropTriggers(session, `tgfoid = ${fenceFunction(session.record)} and ${isOutside}`)
}

/** Takes the triggers and any log away, and the mark too unless it `keepsMark`. */
export async function removeFence(session: AdminSession, { keepsMark = false, attempts = 60 } = {}): Promise<void> {
  await removeLog(session, attempts)
  await dropTriggers(session, `tgfoid = ${fenceFunction(session.record)}`, attempts)
  const mark = markAt(session.record)
  const drops = [`drop function if exists ${mark}()`, ...(keepsMark ? [] : [`drop sequence if exists ${mark}`])]
  await session.briefly(() => session.run(drops), attempts)
}

/** The table in which a move logs the tenant's changes, qualified. It lies beside the mark. */
export const logAt = (record: TenantRecord) => `${quoteName(ledgerSchemaOf(record))}.${logName(record)}`

export async function hasLog(session: AdminSession): Promise<boolean> {
  return (await session.query(`select where to_regclass(${quoteText(logAt(session.record))}) is not null`)).length > 0
}

/** Takes away a move's log, with its triggers and their functions. */
export async function removeLog(session: AdminSession, attempts?: number): Promise<void> {
  if (!(await hasLog(session))) return
  const { record } = session
  const functions = await session.query<{ oid: string; name: string }>(`
    select p.oid::text as oid, format('%I.%I()', nspname, proname) as name
    from pg_proc p join pg_namespace n on n.oid = pronamespace
    where nspname = ${quoteText(ledgerSchemaOf(record))} and starts_with(proname, '${logName(record)}')`)
  await dropTriggers(session, `tgfoid = any(${oidArray(functions)})`, attempts)
  const drops = [...functions.map(({ name }) => `drop function ${name}`), `drop table ${logAt(record)}`]
  await session.briefly(() => session.run(drops), attempts)
}

/** One table a transaction, so that a lock is never held while another is awaited. */
async function dropTriggers(session: AdminSession, condition: string, attempts?: number): Promise<void> {
  const tables = await session.query<{ drops: string }>(`
    select string_agg(format('drop trigger if exists %I on %s', tgname, tgrelid::regclass), ';') as drops
    from pg_trigger t join pg_class c on c.oid = tgrelid
    where ${condition} and not ${isImplied('pg_trigger', 't.oid')} group by tgrelid order by tgrelid`)
  for (const { drops } of tables) await session.briefly(() => session.query(drops), attempts)
}
