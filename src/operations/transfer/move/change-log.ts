import { type AdminSession, TEXT_FORMAT } from '../../../postgres/admin-session.js'
import { lockKey } from '../../../postgres/locks.js'
import { CURRENT_TENANT, logName, TENANT_SETTING } from '../../../postgres/markers.js'
import { withPartitions } from '../../../postgres/predicates.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { timings } from '../../../timings.js'
import { betweenWrites, hasLog, logAt } from '../fence/fence.js'
import { isBesideRows } from '../place/tables.js'
import { type CarriedTable, imageOf, isPlain, keyNames } from './carried-tables.js'

/*
 * While a move runs, row triggers at the old place log what the tenant changes: the key of each row, or the whole row
 * where there is no key, with -1 for one that went and +1 for one that came. Each entry has its transaction's id, since
 * only that tells which snapshots see it. A serial number would not: transactions don't commit in its order.
 *
 * The triggers log only while the mover has its lease, which is an advisory lock. The lock ends with the mover's
 * connection, and the server ends that connection if the mover falls silent. So a dead mover fills no disk, and a lease
 * that is still there proves that the log has no gap. A crash of the server ends the lease, so the log needs no WAL.
 */

const leaseOf = (move: string) => lockKey('lease', move)

/** A condition that is true in every session but the one with the lease, for as long as the lease lasts. */
export const isLeased = (move: string) => `not pg_try_advisory_xact_lock_shared(${leaseOf(move)})`

/** Takes the lease in the open transaction of `holder`, and renews it while `fn` runs. */
export async function withLease<T>(holder: AdminSession, move: string, fn: () => Promise<T>): Promise<T> {
  const allowSilence = (ms: number) => `set local idle_in_transaction_session_timeout = ${ms}`
  await holder.run([`select pg_advisory_xact_lock(${leaseOf(move)})`, allowSilence(timings.moveLeaseMs)])
  // The next round finds out if the lease is lost.
  const renewal = setInterval(() => holder.query('select').catch(() => {}), timings.moveLeaseMs / 10)
  try {
    return await fn()
  } finally {
    clearInterval(renewal)
    await holder.query(allowSilence(0)).catch(() => {})
  }
}

/** A table that the role may not alter has no triggers, and each round reads it whole. */
export const isLogged = ({ from }: CarriedTable) => from.table.isAlterable

export const loggedColumns = ({ from, columns }: CarriedTable) => (from.key.length > 0 ? keyNames(from) : columns)

/** Starts the name of a table's two triggers. Other tenants' moves may have theirs on the same table. */
export const triggerPrefix = (session: AdminSession, move: string) => `${logName(session.record)}_${move.slice(0, 8)}_`

/** Makes the log, or mends it: puts its triggers on each table that lacks them, or has them disabled. */
export async function installLog(
  session: AdminSession,
  move: string,
  tables: readonly CarriedTable[],
  holdMs: number,
): Promise<void> {
  const { record } = session
  const isPoliced = record.isolation === 'row' || (await isBesideRows(session))
  if (!(await hasLog(session))) await session.transaction(() => session.run(logTable(session, isPoliced)))

  const prefix = triggerPrefix(session, move)
  for (const table of tables.filter(isLogged)) {
    const { qualified, holding, oid } = table.from.table
    const run = `${logAt(record)}_${table.index}`
    const trigger = (row: string, events: string) => {
      const isTenants = `${row}.${quoteName(record.tenantColumn)} = ${quoteText(record.tenantValue)}`
      const when = holding === 'rows' ? `case when ${isTenants} then ${isLeased(move)} end` : isLeased(move)
      return `create trigger ${prefix}${row} after ${events} on ${qualified}
        for each row when (${when}) execute function ${run}('${row}')`
    }
    await betweenWrites(session, { isOwn: holding === 'own', holdMs }, async () => {
      const [found] = await session.select<{ owner: string; names: string[] }>(`
        select relowner::regrole::text as owner, array(select tgname from pg_trigger where tgrelid = c.oid) as names
        from pg_class c where oid = ${oid}`)
      const events = Object.entries({ old: 'update or delete', new: 'insert or update' })
      await session.run([
        `create or replace function ${run}() ${loggingFunction(session, table, isPoliced)}`,
        `revoke all on function ${run}() from public`,
        // Making a partition copies the triggers, which takes this right.
        `grant execute on function ${run}() to ${found?.owner}`,
        ...events.filter(([row]) => !found?.names.includes(prefix + row)).map(([row, on]) => trigger(row, on)),
      ])
      const disabled = await session.query<{ enable: string }>(`
        select format('alter table %s enable always trigger %I', tgrelid::regclass, tgname) as enable from pg_trigger
        where tgrelid in (${withPartitions([{ oid }])}) and starts_with(tgname, '${prefix}') and tgenabled <> 'A'`)
      await session.run(disabled.map(({ enable }) => enable))
    })
  }
}

/** Beside `row` tenants the log is closed to them as any table is, and release 0.1 serves none of them unless it is. */
function logTable({ record }: AdminSession, isPoliced: boolean): string[] {
  const log = logAt(record)
  const policed = [
    `alter table ${log} add tenant_id text default ${quoteText(record.tenantValue)},
      enable row level security, force row level security`,
    `create policy ${logName(record)} on ${log} using (tenant_id = ${CURRENT_TENANT})`,
  ]
  return [
    `create unlogged table ${log} (xid bigint default txid_current(), relation int, sign int, image text[] collate "C")
      with (autovacuum_enabled = off, toast.autovacuum_enabled = off)`,
    `create index on ${log} (xid)`,
    ...(isPoliced ? policed : []),
  ]
}

function loggingFunction({ record }: AdminSession, table: CarriedTable, isPoliced: boolean): string {
  const end = { ...table.from, rewrite: undefined }
  const columns = loggedColumns(table)
  const compared = end.table.holding === 'rows' ? [...columns, record.tenantColumn] : columns
  // The other trigger has logged this key already.
  const isRepeat = `tg_op = 'UPDATE' and ${imageOf(end, 'old', compared)} = ${imageOf(end, 'new', compared)}`
  const insert = `insert into ${logAt(record)} (relation, sign, image) values (${table.index}, direction, logged);`
  // An operator's session may change the tenant's rows with no tenant set.
  const asTenant = `if setting = ${quoteText(record.tenantValue)} then ${insert} else
      perform set_config('${TENANT_SETTING}', ${quoteText(record.tenantValue)}, true);
      ${insert}
      perform set_config('${TENANT_SETTING}', setting, true);
    end if;`
  const body = `declare
    logged text[]; direction int := 1; setting text := coalesce(current_setting('${TENANT_SETTING}', true), '');
  begin
    if tg_argv[0] = 'old' then direction := -1; logged := ${imageOf(end, 'old', columns)};
    elsif ${end.key.length > 0 ? isRepeat : 'false'} then return null;
    else logged := ${imageOf(end, 'new', columns)};
    end if;
    ${isPoliced ? asTenant : insert}
    return null;
  end`
  // The writer's session may have formats of its own. Each setting costs time for every row.
  const formats = columns.every((column) => isPlain(end, column)) ? [] : Object.entries(TEXT_FORMAT)
  const settings = formats
    .filter(([name]) => name !== 'client_encoding')
    .map(([name, value]) => `set ${name} = ${quoteText(value)}`)
  return `returns trigger language plpgsql security definer set search_path = pg_catalog, pg_temp ${settings.join(' ')}
    as ${quoteText(body)}`
}
