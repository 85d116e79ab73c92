import type { TransactionSql } from 'postgres'
import { limitLockWaits } from '../../postgres/locks.js'
import { ledgerSchemaOf, TENANT_SETTING } from '../../postgres/markers.js'
import { explain, hasCode } from '../../postgres/sqlstates.js'
import { withoutInnerCommits } from '../schema-rewriter/body.js'
import { applyEdits, ownPath, sharedPath, type TenantPath, type TenantPlace } from '../schema-rewriter/edits.js'
import { tiesToATenant } from '../schema-rewriter/refusals.js'
import type { Statement } from '../schema-rewriter/statements.js'
import { otherSchema, type Subject } from '../schema-rewriter/subjects.js'
import { withChangedFunctions, withScopedLookups } from './called-functions.js'
import { extensionsOutOfReach, isInstall, pathOf } from './extensions.js'
import { FileSettings } from './file-settings.js'
import { IndirectEffects } from './indirect-effects.js'
import type { MigrationFile } from './migration-files.js'
import { type MigrationRun, NO_JIT, positionOf, StatementError, schemasOf } from './plan.js'
import { runOnPublication } from './publications.js'
import { isShared } from './shared-progress.js'
import { makesTemporary, type Step, settingsBefore } from './steps.js'
import type { StoredRoutine } from './stored-routines.js'
import { readTenantPlace } from './tenant-place.js'

const DUPLICATE = ['42710', '23505']
const INNER_COMMIT = [
  'A COMMIT inside a block or a procedure was skipped, so all its work ran in one transaction and was applied once.',
  'If its locks must not be held for that long, run such a backfill as a job of the application.',
] as const
const COMMIT_PUT_OFF = [
  'This COMMIT was put off, because a later statement uses a temporary table, which a run that is cut off would lose. The locks taken before it were held for longer.',
  'If it must commit there, make the table an ordinary one, and drop it at the end of the file.',
] as const
const NAMES_A_TENANT = [
  "The file sets the tenant itself, and writes rows. Every tenant's own database or schema gets those rows, stamped with the value that the file set.",
  'If every tenant should have these rows, insert them in a file that does not set the tenant. If one should, insert them with tenancy.run().',
] as const

/** Sends the statements of one step, in its transaction, as they read for the target. */
export class StatementRunner {
  #place: TenantPlace | undefined
  readonly #effects: IndirectEffects

  private constructor(
    private readonly tx: TransactionSql,
    private readonly run: MigrationRun,
    private readonly file: MigrationFile,
    private readonly step: Step,
    private readonly path: TenantPath,
    readonly settings: FileSettings,
  ) {
    this.#effects = new IndirectEffects(tx, path, run.database)
  }

  /** From here on, waits for locks are bounded: by the file's own `lock_timeout` if it begins with one. */
  static async open(tx: TransactionSql, run: MigrationRun, file: MigrationFile, step: Step): Promise<StatementRunner> {
    const path = pathOf(run.target.record, run.files)
    const runner = new StatementRunner(tx, run, file, step, path, await FileSettings.read(tx, settingsFor(run, path)))
    await tx.unsafe(NO_JIT)
    await limitLockWaits(tx, run.lockTimeoutMs)
    for (const statement of runner.#lockTimeouts()) await runner.send(statement)
    return runner
  }

  /** Makes our settings, and then those that the file's earlier steps made. */
  async start(): Promise<void> {
    await this.settings.apply()
    for (const commit of this.step.putOff) this.#warn(commit, ...COMMIT_PUT_OFF)
    for (const statement of settingsBefore(this.file, this.step)) await this.send(statement)
  }

  async send(statement: Statement): Promise<void> {
    const { isolation } = this.run.target.record
    const { omission, cautions } = statement
    for (const { under, problem, fix } of cautions) if (under.includes(isolation)) this.#warn(statement, problem, fix)
    try {
      if (omission?.under.includes(isolation)) this.#warn(statement, omission.reason, omission.fix)
      else if (this.#keepsOwnTenant(statement)) return
      else if (isolation === 'schema') await this.#sendInSchema(statement)
      else await this.#execute(statement, statement.text)
      if (statement.setting) await this.settings.afterStatement(statement.setting)
    } catch (error) {
      throw new StatementError(this.file, statement, error)
    }
  }

  /** Takes back whatever the statements have left on the connection, and runs our own `closing` statements. */
  async end(closing?: () => Promise<void>): Promise<void> {
    await this.settings.undo(closing)
    if (!this.settings.isPooled) return
    const { statements } = this.step
    if (statements.some(makesTemporary)) await this.tx`discard temp`
    if (statements.some(({ text }) => /advisory_lock/i.test(text))) await this.tx`select pg_advisory_unlock_all()`
  }

  /** The statement's text for this target. */
  async textOf({ text, edits }: Statement): Promise<string> {
    const applies = this.run.target.record.isolation === 'schema' && edits.length > 0
    return applies ? applyEdits(text, edits, await this.#readPlace()) : text
  }

  /**
   * A file may name a tenant to say whose the existing rows of a `row` database are. In a database or a schema of its
   * own, they are that tenant's. Rows that such a file inserts may be meant for the named tenant alone, so it is obeyed.
   */
  #keepsOwnTenant(statement: Statement): boolean {
    const setsTenant = ({ setting }: Statement) => setting?.name === TENANT_SETTING && !setting.resets
    if (this.run.target.record.isolation === 'row' || !setsTenant(statement)) return false
    const { statements } = this.file
    const isForOne = new Set(statements.filter(setsTenant).map(({ text }) => text)).size === 1
    if (isForOne && !statements.some(({ names }) => names.has('insert') && names.has('into'))) return true
    this.#warn(statement, ...NAMES_A_TENANT)
    return false
  }

  async #readPlace(): Promise<TenantPlace> {
    this.#place ??= await readTenantPlace(this.tx, this.path, this.step.statements)
    return this.#place
  }

  async #sendInSchema(statement: Statement): Promise<void> {
    const { tx } = this
    const { record } = this.run.target
    const text = await this.textOf(statement)
    if (statement.kind === 'publication') {
      if (await runOnPublication(tx, text, ledgerSchemaOf(record))) return
      const reason = "DROP PUBLICATION took out the tenant's tables and kept the publication, which all tenants share."
      return this.#warn(statement, reason, 'Drop it by hand once no tenant needs it.')
    }
    const warn = (problem: string, fix: string) => this.#warn(statement, problem, fix)
    await this.#effects.around(statement, warn, (lookingUp) => {
      const execute = () => this.#execute(statement, text, lookingUp)
      const leavesTenant = isShared(statement) && statement.kind !== 'shared call'
      if (!leavesTenant) return execute()
      return this.settings.withSharedPath(sharedPath(this.path), execute).catch((error: unknown) => {
        throw this.#blameOwnObject(statement, error)
      })
    })
    if (isInstall(statement)) for (const found of await extensionsOutOfReach(tx, record, statement)) warn(...found)
    if (isShared(statement) || statement.installs) this.#place = undefined
  }

  /** A shared statement does not search the tenant's schema, so Postgres would only say that the object is missing. */
  #blameOwnObject({ subjects }: Statement, cause: unknown): unknown {
    const missing = /^(?:type|relation|function) "?(.+?)(?:"|\(.*\)) does not exist/.exec(explain(cause))?.[1]
    const isMissing = (each: Subject) => each.name === missing && !otherSchema(each)
    const isOwn = this.run.files.some(({ statements }) => statements.some((each) => each.subjects.some(isMissing)))
    return missing !== undefined && isOwn ? new Error(tiesToATenant(subjects, missing), { cause }) : cause
  }

  async #execute(statement: Statement, text: string, lookingUp: readonly StoredRoutine[] = []): Promise<void> {
    const { target, files } = this.run
    const inOneTransaction = (code: string) => {
      const changed = withoutInnerCommits(code)
      if (changed !== code) this.#warn(statement, ...INNER_COMMIT)
      return changed
    }
    const send = () =>
      this.#sendText(statement, /^do\b/i.test(text) && statement.names.has('commit') ? inOneTransaction(text) : text)
    const names = [...statement.calls, ...lookingUp.map(({ name }) => name)]
    if (names.length === 0) return send()
    const called = lookingUp.map(({ definition }) => definition)
    const ownSchema = target.record.schemaName
    const place = ownSchema === undefined ? undefined : await readTenantPlace(this.tx, this.path, [statement], called)
    const schemas = place
      ? [place.schema, ...target.record.sharedSchemas, ...lookingUp.map(({ schema }) => schema)]
      : ['public', ...schemasOf(files)]
    const change = (definition: string) => inOneTransaction(place ? withScopedLookups(definition, place) : definition)
    await withChangedFunctions(this.tx, { names, schemas, ownSchema }, change, send)
  }

  async #sendText({ kind }: Statement, text: string): Promise<void> {
    // Every target but the first finds a role there. An extension may be there from an earlier DROP that was left out.
    const mayExist = kind === 'server' || (kind === 'extension' && this.run.target.record.isolation === 'schema')
    try {
      await (mayExist ? this.tx.savepoint((inner) => inner.unsafe(text)) : this.tx.unsafe(text))
    } catch (error) {
      if (!mayExist || !hasCode(error, ...DUPLICATE)) throw error
    }
  }

  #lockTimeouts(): Statement[] {
    const { statements } = this.step
    const firstOther = statements.findIndex(({ setting }) => setting === undefined)
    const leading = [...settingsBefore(this.file, this.step), ...statements.slice(0, Math.max(0, firstOther))]
    return leading.filter(({ setting }) => setting?.name === 'lock_timeout')
  }

  #warn(statement: Statement, problem: string, fix: string): void {
    this.run.warn(`${positionOf(this.file, statement)}: ${problem}`, fix)
  }
}

function settingsFor({ target, lockTimeoutMs }: MigrationRun, path: TenantPath): Record<string, string> {
  const { isolation, tenantValue } = target.record
  return {
    lock_timeout: String(lockTimeoutMs),
    // The lexer read the file by this rule.
    standard_conforming_strings: 'on',
    ...(isolation === 'schema' && { search_path: ownPath(path) }),
    // With row security off, a statement that a policy would still filter is an error.
    ...(isolation === 'row' ? { row_security: 'off' } : { [TENANT_SETTING]: tenantValue }),
  }
}
