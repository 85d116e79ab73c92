import { randomUUID } from 'node:crypto'
import type { TransactionSql } from 'postgres'
import { hasCode, LOCK_NOT_AVAILABLE } from '../../postgres/sqlstates.js'
import type { Statement } from '../schema-rewriter/statements.js'
import { FileSettings } from './file-settings.js'
import type { MigrationFile } from './migration-files.js'
import { type MigrationRun, positionOf, StatementError } from './plan.js'
import type { Claim, Progress } from './progress.js'
import { isShared } from './shared-progress.js'
import { resolveStandalone, type StandalonePlan } from './standalone-plan.js'
import { StatementRunner } from './statement-runner.js'
import { type Step, settingsBefore } from './steps.js'

/*
 * A concurrent index build waits for every older snapshot in its database, and a run that waits for a lock holds one.
 * So no lock of ours is held during the build, which a pooler would not allow anyway. Runs keep out of each other's
 * way in short transactions instead:
 *
 * 1. A run that finds the table free claims the statement in the ledger's progress, commits, and sends it.
 * 2. Other runs look again from time to time, while the claim is fresh or a session holds the table.
 * 3. Whoever looks next reads the outcome from the catalog. So a killed run's build, which the server carries on with,
 *    counts if it succeeds, and is made again if it does not.
 */

/** How long a claim holds before its statement shows in pg_locks. */
const CLAIM_SECONDS = 3
const ALREADY_EXISTS = '42P07'
/** A duplicate, a value that the index's expression refuses, or one that is too long for it. */
const BAD_DATA = ['23505', '22P02', '22012', '54000']

/** What to do once the transaction that looked has committed. */
export type Move = { to: 'wait' } | { to: 'record' } | { to: 'send'; send(): Promise<void> }

type Decision = { to: 'wait' } | { to: 'record' } | { to: 'claim'; plan: StandalonePlan; claim: Claim }

/** One run's dealings with one statement that runs outside a transaction. */
export class StandaloneStep {
  readonly #id = randomUUID()
  #isComplete = false

  constructor(
    private readonly run: MigrationRun,
    private readonly file: MigrationFile,
    private readonly step: Step,
    private readonly statement: Statement,
  ) {}

  /** `progress` is that of the ledger which all the runs that could send the statement have in common. */
  async look(tx: TransactionSql, progress: Progress): Promise<Move> {
    if (this.#isComplete) return { to: 'record' }
    const runner = await StatementRunner.open(tx, this.run, this.file, this.step)
    await runner.start()
    const move = await this.#atLine(() => this.#decide(tx, runner, progress.claim))
    await runner.end()
    if (move.to !== 'claim') return move
    await progress.save(this.step.from, move.claim)
    return { to: 'send', send: () => this.#atLine(() => this.#send(move.plan, runner.settings.isPooled)) }
  }

  async #decide(tx: TransactionSql, runner: StatementRunner, claim: Claim | undefined): Promise<Decision> {
    const { run, statement } = this
    const ownSchema = isShared(statement) ? undefined : run.target.record.schemaName
    const resolved = await resolveStandalone(tx, await runner.textOf(statement), ownSchema, claim)
    const { now, modes } = await readLocks(tx, resolved.tables)
    const isAtWork = modes.includes('ShareUpdateExclusiveLock') || now - (claim?.at ?? 0) < CLAIM_SECONDS
    if (claim && claim.by !== this.#id && isAtWork) return { to: 'wait' }

    const plan = await resolved.plan()
    if (plan.text === undefined) return { to: 'record' }
    if (modes.length === 0) return { to: 'claim', plan, claim: { by: this.#id, at: now, index: plan.index } }
    if (run.lockTimeoutMs === 0) return { to: 'wait' }
    throw Object.assign(new Error('could not obtain a lock on the table'), { code: LOCK_NOT_AVAILABLE })
  }

  async #send({ text = '', completes = false, cleanUp }: StandalonePlan, isPooled: boolean): Promise<void> {
    const { sql, lockTimeoutMs } = this.run
    // Behind a pooler, a setting would stay on some server connection, and the statement might get another one.
    const settings = isPooled ? undefined : await FileSettings.read(sql, {})
    const lasting = settingsBefore(this.file, this.step).filter(({ setting }) => setting?.isLocal === false)
    const locksOut = /^vacuum\b.*\bfull\b/is.test(text) || this.statement.standalone?.onlyIfPartitioned === true
    if (isPooled) this.#warnOfLostSettings(lasting, locksOut && lockTimeoutMs > 0)
    try {
      if (settings) {
        // The other statements of this kind keep no reader or writer waiting, however long they wait themselves.
        if (locksOut) await sql.unsafe(`set lock_timeout = ${lockTimeoutMs}`)
        for (const each of lasting) if (each.edits.length === 0) await sql.unsafe(each.text)
      }
      await sql.unsafe(text)
      this.#isComplete = completes
    } catch (error) {
      // Another run took this one for dead, and got there first.
      if (hasCode(error, ALREADY_EXISTS)) return
      // An invalid index slows every write, and a unique one refuses some. If this fails too, the next run drops it.
      if (cleanUp && hasCode(error, ...BAD_DATA)) await sql.unsafe(cleanUp).catch(() => {})
      throw error
    } finally {
      await settings?.undo().catch(() => {})
    }
  }

  #warnOfLostSettings(lasting: readonly Statement[], needsLockTimeout: boolean): void {
    const names = new Set<string>()
    for (const { setting } of lasting) {
      if (setting?.name === 'all') names.clear()
      else if (setting?.resets) names.delete(setting.name)
      else if (setting) names.add(setting.name)
    }
    if (needsLockTimeout) names.add('lock_timeout')
    // The statement's names were qualified in a transaction that had the path.
    names.delete('search_path')
    if (names.size === 0) return
    this.run.warn(
      `${positionOf(this.file, this.statement)}: The statement runs outside a transaction, where a pooler keeps no setting. So it ran without ${[...names].join(', ')}.`,
      'If it needs that, give "adminConnectionString" a URL that leads straight to Postgres.',
    )
  }

  async #atLine<T>(fn: () => Promise<T>): Promise<T> {
    try {
      return await fn()
    } catch (error) {
      throw new StatementError(this.file, this.statement, error)
    }
  }
}

/** The server's time in seconds, and the locks that other sessions hold or await and that the statement would wait for. */
async function readLocks(tx: TransactionSql, tables: readonly string[]): Promise<{ now: number; modes: string[] }> {
  // Autovacuum has no user, and gives way by itself.
  const [row] = await tx<{ now: string; modes: string | null }[]>`
    select extract(epoch from clock_timestamp())::text as now, string_agg(distinct l.mode, ',') as modes
    from pg_locks l left join pg_stat_activity a on a.pid = l.pid
    where l.database = (select oid from pg_database where datname = current_database())
      and l.relation = any(${`{${tables.join()}}`}::text::oid[]) and l.pid is distinct from pg_backend_pid()
      and l.mode not in ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock', 'SIReadLock')
      and (a.pid is null or a.usesysid is not null)`
  return { now: Number(row?.now), modes: row?.modes?.split(',') ?? [] }
}
