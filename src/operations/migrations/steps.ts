import type { Statement } from '../schema-rewriter/statements.js'
import type { MigrationFile } from './migration-files.js'

/** The part of a file that commits together: its statements from index `from` up to, and not including, `to`. */
export interface Step {
  from: number
  to: number
  /** Without BEGIN and COMMIT. */
  statements: Statement[]
  /** Whether it is one statement that runs outside a transaction. */
  isStandalone: boolean
  /** The COMMITs among them that end no step, for the sake of a temporary table. */
  putOff: Statement[]
}

const isBoundary = (statement: Statement | undefined) => statement?.kind === 'begin' || statement?.kind === 'commit'

/** What only Postgres could tell about a file's statements, by refusing them. */
export interface Learnt {
  /** Those after which a step has to end, though the file does not say so. */
  cuts: Set<Statement>
  /** Those that run outside a transaction because they are about a partitioned table. */
  partitioned: Set<Statement>
}

/** The step that follows the first `done` statements. */
export function nextStep({ statements }: MigrationFile, done: number, { cuts, partitioned }: Learnt): Step {
  const standsAlone = (each: Statement) =>
    each.standalone !== undefined && (!each.standalone.onlyIfPartitioned || partitioned.has(each))
  const taken: Statement[] = []
  const putOff: Statement[] = []
  let to = done
  for (const statement of statements.slice(done)) {
    const commits = statement.kind === 'commit' && !needsTemporary(taken, statements.slice(to))
    if (taken.length > 0 && (commits || standsAlone(statement))) break
    to++
    if (statement.kind === 'commit' && !commits) putOff.push(statement)
    if (!isBoundary(statement)) taken.push(statement)
    if (standsAlone(statement) || cuts.has(statement)) break
  }
  // So that the last step and the ledger's entry commit together.
  while (isBoundary(statements[to])) to++
  return { from: done, to, statements: taken, isStandalone: taken.some(standsAlone), putOff }
}

/** A temporary table is lost when a run is cut off or a pooler changes its connection, so its uses stay in one step. */
function needsTemporary(earlier: readonly Statement[], later: readonly Statement[]): boolean {
  return earlier
    .filter((statement) => makesTemporary(statement) && !/\bon\s+commit\b/i.test(statement.text))
    .flatMap(({ subjects }) => subjects)
    .some(({ name }) => later.some(({ names }) => names.has(name ?? '')))
}

export const makesTemporary = ({ text }: Statement) =>
  /\b(?:create|into|local|replace)\s+temp(?:orary)?\s|\bpg_temp\s*\./i.test(text)

/** The settings that the file's earlier statements made, and that still hold at `step`. */
export function settingsBefore({ statements }: MigrationFile, { from }: Step): Statement[] {
  const earlier = statements.slice(0, from)
  const lastCommit = earlier.findLastIndex(({ kind }) => kind === 'commit')
  return earlier.filter(({ setting }, index) => setting && (!setting.isLocal || index > lastCommit))
}

/**
 * Postgres refuses to use an enum's new label before it is committed, unless the enum is new as well. drizzle's
 * migrator gets away with that on an empty database, so the step is ended after the statement that added the label.
 */
export function lastToAddALabel({ statements }: Step, failed: Statement): Statement | undefined {
  return statements.slice(0, statements.indexOf(failed)).findLast(({ text }) => /\badd\s+value\b/i.test(text))
}
