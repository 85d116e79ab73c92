import type { TransactionSql } from 'postgres'
import { TENANT_SETTING } from '../../database/drizzle/row-columns.js'
import { hasCode } from '../failures.js'
import { withChangedFunctions, withScopedLookups } from './called-functions.js'
import { FileSettings } from './file-settings.js'
import { ledgerSchemaOf } from './ledger.js'
import { limitLockWaits } from './lock-waits.js'
import type { MigrationFile } from './migration-files.js'
import { positionOf, schemasOf } from './plan.js'
import { runOnPublication } from './publications.js'
import { type MigrationRun, StatementError } from './run.js'
import { isShared } from './shared-progress.js'
import { applyEdits, ownPath, sharedPath, type TenantPlace } from './sql/edits.js'
import { withoutInnerCommits } from './sql/inner-commits.js'
import type { Statement } from './sql/statements.js'
import { makesTemporary, type Step, settingsBefore } from './steps.js'
import { readTenantPlace } from './tenant-place.js'

const DUPLICATE = ['42710', '23505']
const INNER_COMMIT = [
  'A COMMIT inside a block or a procedure was skipped, so all its work ran in one transaction and was applied once.',
  'If its locks must not be held for that long, run such a backfill as a job of the application.',
] as const
const OUT_OF_REACH = [
  "The extension's schema is not on the tenants' search path, so their queries won't find its operators. citext, for one, would compare with case.",
  'Add that schema to "sharedSchemas".',
] as const

/** Sends the statements of one step, in its transaction, as they read for the target. */
export class StatementRunner {
  #place: TenantPlace | undefined

  private constructor(
    private readonly tx: TransactionSql,
    private readonly run: MigrationRun,
    private readonly file: MigrationFile,
    private readonly step: Step,
    readonly settings: FileSettings,
  ) {}

  /** From here on, waits for locks are bounded: by the file's own `lock_timeout` if it begins with one. */
  static async open(tx: TransactionSql, run: MigrationRun, file: MigrationFile, step: Step): Promise<StatementRunner> {
    const runner = new StatementRunner(tx, run, file, step, await FileSettings.read(tx, settingsFor(run)))
    await limitLockWaits(tx, run.lockTimeoutMs)
    for (const statement of runner.#lockTimeouts()) await runner.send(statement)
    return runner
  }

  /** Makes our settings, and then those that the file's earlier steps made. */
  async start(): Promise<void> {
    await this.settings.apply()
    for (const statement of settingsBefore(this.file, this.step)) await this.send(statement)
  }

  async send(statement: Statement): Promise<void> {
    const { isolation } = this.run.target.record
    const { omission } = statement
    try {
      if (omission?.under.includes(isolation)) this.#warn(statement, omission.reason, omission.fix)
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

  async #readPlace(): Promise<TenantPlace> {
    const edits = this.step.statements.flatMap((each) => each.edits)
    this.#place ??= await readTenantPlace(this.tx, this.run.target.record, edits)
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
    if (installsOutOfReach(statement, record.sharedSchemas)) this.#warn(statement, ...OUT_OF_REACH)
    const execute = () => this.#execute(statement, text)
    await (isShared(statement) ? this.settings.withPath(sharedPath(record), execute) : execute())
    if (isShared(statement) || statement.installs) this.#place = undefined
  }

  async #execute(statement: Statement, text: string): Promise<void> {
    const { target, files } = this.run
    const inOneTransaction = (code: string) => {
      const changed = withoutInnerCommits(code)
      if (changed !== code) this.#warn(statement, ...INNER_COMMIT)
      return changed
    }
    const send = () => this.#sendText(statement, /^do\b/i.test(text) ? inOneTransaction(text) : text)
    if (statement.calls.length === 0) return send()
    const place = target.record.isolation === 'schema' ? await this.#readPlace() : undefined
    const schemas = place ? [place.schema, ...place.sharedSchemas] : ['public', ...schemasOf(files)]
    const change = (definition: string) => inOneTransaction(place ? withScopedLookups(definition, place) : definition)
    await withChangedFunctions(this.tx, { names: statement.calls, schemas }, change, send)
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

function installsOutOfReach({ kind, installs, names }: Statement, sharedSchemas: readonly string[]): boolean {
  const namesASchema = (installs || kind === 'extension') && names.has('create') && names.has('schema')
  return namesASchema && ![...sharedSchemas, 'pg_catalog'].some((schema) => names.has(schema))
}

function settingsFor({ target, lockTimeoutMs }: MigrationRun): Record<string, string> {
  const { isolation, schemaName: schema, sharedSchemas, tenantValue } = target.record
  return {
    lock_timeout: String(lockTimeoutMs),
    // The lexer read the file by this rule.
    standard_conforming_strings: 'on',
    ...(schema !== undefined && { search_path: ownPath({ schema, sharedSchemas }) }),
    // With row security off, a statement that a policy would still filter is an error.
    ...(isolation === 'row' ? { row_security: 'off' } : { [TENANT_SETTING]: tenantValue }),
  }
}
