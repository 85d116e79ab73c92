import type { TenantRecord } from '../../../config/types.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { lockKey } from '../../../postgres/locks.js'
import {
  CLOSED,
  FENCED,
  LEDGER,
  LOCK_CLASS,
  ledgerSchemaOf,
  markName,
  OPEN,
  TENANT_SETTING,
} from '../../../postgres/markers.js'
import { withPartitions } from '../../../postgres/predicates.js'
import { quoteText } from '../../../sql/quoting.js'
import { ledgerIn } from '../../migrations/ledger.js'
import { type PlaceTable, readPlaceTables } from '../place/tables.js'
import { markAt } from './mark.js'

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

const writerLock = (record: TenantRecord) => lockKey('writer', markAt(record))

/** Puts the fence, as open or closed as it was, on each table that lacks it. The place must have a mark. */
export async function installFence(session: AdminSession): Promise<void> {
  const { record } = session
  const missing = await session.transaction(async () => {
    await session.query(refusingFunction(record))
    const tables = (await readPlaceTables(session)).filter((table) => table.holding !== 'shared' || table.roleOwns)
    const of = (holding: PlaceTable['holding']) => tables.filter((table) => table.holding === holding)
    const isTenant = `current_setting('${TENANT_SETTING}', true) = ${quoteText(record.tenantValue)}`
    // The tenant may go on using a shared table from another schema of this database.
    const [home] = await session.query<{ name: string | null }>('select current_schema()::text as name')
    const isFromHere = `${isTenant} and current_schema() = ${quoteText(home?.name ?? '')}`
    return [
      // Under database isolation, earlier releases make no tenant setting.
      ...(await missingTriggers(session, withPartitions(of('own')), 'true')),
      ...(await missingTriggers(session, withPartitions(of('rows')), isTenant)),
      ...(await missingTriggers(session, withPartitions(of('shared')), isFromHere)),
      ...(record.isolation === 'row' ? [] : await missingTriggers(session, ledgerOid(record), 'true')),
    ]
  })
  for (const statements of missing) await session.briefly(() => session.query(statements))
}

const ledgerOid = (record: TenantRecord) => `to_regclass(${quoteText(ledgerIn(ledgerSchemaOf(record)))})`

/**
 * A transaction that holds the migration lock passes: a migration of a shared database, a load or a drop. It does not
 * pass at the ledger, so that a migration which set out for the old place fails there rather than reports success.
 */
function refusingFunction(record: TenantRecord): string {
  const message = `Tenant "${record.id}" is moving or has moved, so this copy of its data takes no writes.`
  const body = `begin
    if tg_table_name <> '${LEDGER}' and exists (
      select from pg_catalog.pg_locks where locktype = 'advisory' and classid = ${LOCK_CLASS.ledger}
        and objsubid = 2 and pid = pg_catalog.pg_backend_pid() and granted
    ) then return null; end if;
    raise exception using errcode = '${FENCED}', message = ${quoteText(message)},
      hint = 'If no move is running, "tenantry doctor" says what to do.';
  end`
  return `create or replace function ${markAt(record)}() returns trigger language plpgsql as ${quoteText(body)}`
}

async function missingTriggers(session: AdminSession, oids: string, applies: string): Promise<string[]> {
  const { record } = session
  const name = markName(record)
  const tables = await session.query<{ name: string }>(`
    select oid::regclass::text as name from pg_class c
    where oid in (${oids}) and not exists (select from pg_trigger where tgrelid = c.oid and tgname = '${name}') order by oid`)
  // The lock is refused only while the fence is closing, and never to a transaction that has it already.
  const refuses = `case when (${applies}) is not true then false
    when not pg_try_advisory_xact_lock_shared(${writerLock(record)}) then true
    else pg_sequence_last_value(${quoteText(markAt(record))}::regclass) is distinct from ${OPEN} end`
  return tables.map(
    (table) => `
      create trigger ${name} before insert or update or delete or truncate on ${table.name}
        for each statement when (${refuses}) execute function ${markAt(record)}();
      alter table ${table.name} enable always trigger ${name}`,
  )
}

/** Waits for the tenant's transactions that have written, and from the start refuses every other write of the tenant. */
export async function closeFence(session: AdminSession): Promise<void> {
  await session.transaction(async () => {
    await session.query(`select pg_advisory_xact_lock(${writerLock(session.record)})`)
    await setSwitch(session, CLOSED)
  })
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

/** A schema tenant's fence also stands on tables outside its schema, which a drop of the schema must not reach. */
export function unfenceSharedTables(session: AdminSession): Promise<void> {
  return dropTriggers(session, `relnamespace <> (select pronamespace from pg_proc where oid = tgfoid)`)
}

/** Takes the triggers away, and the mark too unless it `keepsMark`. */
export async function removeFence(session: AdminSession, { keepsMark = false, attempts = 60 } = {}): Promise<void> {
  await dropTriggers(session, 'true', attempts)
  const mark = markAt(session.record)
  const drops = [`drop function if exists ${mark}()`, ...(keepsMark ? [] : [`drop sequence if exists ${mark}`])]
  await session.briefly(() => session.run(drops), attempts)
}

async function dropTriggers(session: AdminSession, condition: string, attempts?: number): Promise<void> {
  const triggers = await session.query<{ drop: string }>(`
    select format('drop trigger if exists %I on %s', tgname, tgrelid::regclass) as drop
    from pg_trigger join pg_class c on c.oid = tgrelid
    where tgfoid = to_regprocedure(${quoteText(`${markAt(session.record)}()`)}) and ${condition} order by tgrelid`)
  for (const { drop } of triggers) await session.briefly(() => session.query(drop), attempts)
}
