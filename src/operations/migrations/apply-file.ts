import { setTimeout as sleep } from 'node:timers/promises'
import type { TransactionSql } from 'postgres'
import { inTransaction, lockLedger, retryingLocks } from '../../postgres/locks.js'
import { ledgerSchemaOf } from '../../postgres/markers.js'
import { hasCode, INSUFFICIENT_PRIVILEGE } from '../../postgres/sqlstates.js'
import { liftRowSecurity } from '../../postgres/tables.js'
import { timings } from '../../timings.js'
import type { Statement } from '../schema-rewriter/statements.js'
import { StepAccess } from './access.js'
import { ledgerIn } from './ledger.js'
import type { MigrationFile } from './migration-files.js'
import { explainInDetail, type MigrationRun, StatementError } from './plan.js'
import { Progress } from './progress.js'
import { guardRows } from './row-guard.js'
import { readSharedProgress, type SharedProgress } from './shared-progress.js'
import { StandaloneStep } from './standalone-step.js'
import { StatementRunner } from './statement-runner.js'
import { type Learnt, lastToAddALabel, nextStep, type Step } from './steps.js'

const UNSAFE_NEW_ENUM_VALUE = '55P04'
const NOT_IN_A_TRANSACTION = '25001'

/** How far a step has brought the file. */
type Outcome = 'applied' | 'applied elsewhere' | 'unfinished'
/** What has to happen outside a transaction before the same step is looked at again. */
type Interlude = () => Promise<void>

/**
 * Applies a file to a settled target, a step at a time. Each step takes the target's lock, reads how far the file has
 * got, and commits its own progress, so runs that race or are cut off apply it once. Gives `false` if another run
 * finished the file.
 */
export async function applyFile(run: MigrationRun, file: MigrationFile): Promise<boolean> {
  const application = new FileApplication(run, file)
  for (;;) {
    const outcome = await retryingLocks(() => application.finishStep())
    if (outcome !== 'unfinished') return outcome === 'applied'
  }
}

class FileApplication {
  readonly #learnt: Learnt = { cuts: new Set(), partitioned: new Set() }
  readonly #standalones = new Map<Statement, StandaloneStep>()
  /** Lifting row security locks a table against every tenant, so at first only the tables that a step names are. */
  #liftsAllAt: number | undefined
  #step: Step | undefined

  constructor(
    private readonly run: MigrationRun,
    private readonly file: MigrationFile,
  ) {}

  async finishStep(): Promise<Outcome> {
    for (;;) {
      this.#step = undefined
      const next = await inTransaction(this.run.sql, (tx) => this.#advance(tx)).catch((error: unknown) => {
        if (this.#findsAnotherWay(error)) return undefined
        if (error instanceof StatementError || this.#step === undefined) throw error
        // Our own statements, deferred checks and the commit fail on the file's behalf.
        throw new Error(`${this.file.path}: ${explainInDetail(error)}`, { cause: error })
      })
      if (typeof next === 'string') return next
      await next?.()
    }
  }

  #findsAnotherWay(error: unknown): boolean {
    const step = this.#step
    if (step === undefined) return false
    if (error instanceof StatementError && hasCode(error, UNSAFE_NEW_ENUM_VALUE)) {
      const cut = lastToAddALabel(step, error.statement)
      if (cut === undefined || this.#learnt.cuts.has(cut)) return false
      this.#learnt.cuts.add(cut)
      return true
    }
    if (error instanceof StatementError && hasCode(error, NOT_IN_A_TRANSACTION) && error.statement.standalone) {
      this.#learnt.partitioned.add(error.statement)
      return !step.isStandalone
    }
    // A trigger or a function may reach tables that the step does not name.
    const mayBeFiltered = this.run.target.record.isolation === 'row' && hasCode(error, INSUFFICIENT_PRIVILEGE)
    if (!mayBeFiltered || this.#liftsAllAt === step.from) return false
    this.#liftsAllAt = step.from
    return true
  }

  async #advance(tx: TransactionSql): Promise<Outcome | Interlude> {
    const { run, file } = this
    const schema = ledgerSchemaOf(run.target.record)
    await lockLedger(tx, schema)
    const progress = await Progress.read(tx, ledgerIn(schema), file, run.files)
    if (progress.isRecorded) return 'applied elsewhere'
    const step = nextStep(file, progress.done(), this.#learnt)
    this.#step = step
    const shared = await readSharedProgress(tx, run, file, step.statements)

    const [first] = step.statements
    if (first === undefined || !step.isStandalone) await this.#runStep(tx, step, shared)
    else if (!shared.hasRun(first)) {
      const standalone = this.#standalones.get(first) ?? new StandaloneStep(run, file, step, first)
      this.#standalones.set(first, standalone)
      const move = await standalone.look(tx, shared.progress ?? progress)
      if (move.to !== 'record') return move.to === 'send' ? move.send : () => sleep(timings.migrationStepPollMs)
    }

    await shared.advance(step.to)
    const isLast = step.to === file.statements.length
    await (isLast ? progress.finish() : progress.save(step.to))
    return isLast ? 'applied' : 'unfinished'
  }

  async #runStep(tx: TransactionSql, step: Step, shared: SharedProgress): Promise<void> {
    const { target } = this.run
    const runner = await StatementRunner.open(tx, this.run, this.file, step)
    const closeUnsafe = await guardRows(tx, target)
    const access = await StepAccess.open(tx, this.run)
    const named = new Set<string>()
    for (const { names } of target.record.isolation === 'row' ? step.statements : [])
      for (const name of names) named.add(name)
    const lifts = ({ name }: { name: string }) => this.#liftsAllAt === step.from || named.has(name)
    const forceAgain = target.record.isolation === 'row' ? await liftRowSecurity(tx, lifts) : undefined

    await runner.start()
    for (const statement of step.statements) {
      if (shared.hasRun(statement)) access.skip(statement)
      else await access.around(statement, () => runner.send(statement))
    }
    // A table with deferred checks waiting can't be altered.
    await tx`set constraints all immediate`
    await runner.end(async () => {
      await forceAgain?.()
      await access.close()
      await closeUnsafe()
    })
  }
}
