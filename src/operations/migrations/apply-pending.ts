import { ConfigInvalid, quote } from '../../errors.js'
import type { AdminSessions } from '../../postgres/admin-session.js'
import { ledgerSchemaOf } from '../../postgres/markers.js'
import { ownerUrl } from '../../postgres/places.js'
import { explain, hasCode } from '../../postgres/sqlstates.js'
import { applyFile } from './apply-file.js'
import { ledgerIn } from './ledger.js'
import type { MigrationFile } from './migration-files.js'
import { DEFAULT_LOCK_TIMEOUT_MS, type MigrationRun, refusalOf } from './plan.js'
import { warnOfSeeds } from './row-seeds.js'
import { type Settling, settle } from './settle.js'
import type { DatabaseMemo } from './stored-routines.js'
import type { TargetState } from './target-state.js'

/** A table, column, schema, function or other object is there already. */
const ALREADY_EXISTS = ['42P07', '42701', '42P06', '42723', '42710']
const NOT_FOUND = /: (?:type|function|operator) .*does not exist/

export interface Applying extends Pick<Settling, 'also'> {
  /** The files that the target was read with: the folder, or its first files to stop at an older release. */
  files: readonly MigrationFile[]
  /** The files to record without running them. */
  marked?: readonly MigrationFile[] | undefined
  lockTimeoutMs?: number | undefined
  warn: MigrationRun['warn']
  /** Called for each pending file once the ledger has it, with what this run did for that. */
  onRecorded?(file: MigrationFile, by: 'applied' | 'marked' | 'another run'): void
}

/** The files of `tags`, for `markApplied`. */
export function filesTagged(files: readonly MigrationFile[], tags: readonly string[] = []): MigrationFile[] {
  const unknown = tags.find((tag) => !files.some((file) => file.tag === tag))
  if (unknown === undefined) return files.filter(({ tag }) => tags.includes(tag))
  const example = files[0] ? `, such as ${quote(files[0].tag)}` : ''
  throw new ConfigInvalid(
    `markApplied (--mark-applied) names ${quote(unknown)}, which is not in the migrations folder. Give a file's tag${example}.`,
  )
}

const filesToRun = ({ pending }: TargetState, { marked = [] }: Applying) =>
  pending.filter((file) => !marked.includes(file))

/** Why the target's pending files must not be run. It needs no connection. */
export function obstacleTo(found: TargetState, applying: Applying): string | undefined {
  const doubt = applying.marked?.length ? undefined : found.doubt
  return doubt ?? refusalOf(found.target.record, filesToRun(found, applying))
}

/** Makes the target's schema and ledger if they are missing, and applies its pending files in order. */
export function applyPending(sessions: AdminSessions, found: TargetState, applying: Applying): Promise<void> {
  const { target, pending, inherited, inheritedFrom } = found
  const { files, also, warn, onRecorded, lockTimeoutMs = DEFAULT_LOCK_TIMEOUT_MS } = applying
  const database = memoOf(sessions, ownerUrl(target.record))
  return sessions.open({ record: target.record }, async (session) => {
    const run: MigrationRun = { sql: session.sql, target, files, lockTimeoutMs, database, warn }
    const marked = pending.filter((file) => applying.marked?.includes(file))
    await settle(run, { record: [...inherited, ...marked], formerLedgers: inheritedFrom, also })
    for (const file of marked) onRecorded?.(file, 'marked')
    if (inherited.length > 0) {
      warn(
        `The entries of the ledger ${inheritedFrom.join(' and ')} were copied to ${ledgerIn(ledgerSchemaOf(target.record))}, which alone records the files applied from now on.`,
        "If drizzle's own migrator still runs here, take migrationsSchema and migrationsTable out of its options. Otherwise it would apply those files again.",
      )
    }
    for (const file of filesToRun(found, applying)) {
      session.isSpent = true
      const applied = await applyFile(run, file).catch((error: unknown) => {
        if (hasCode(error, ...ALREADY_EXISTS)) throw alreadyThere(file, error)
        const { schemaName, sharedSchemas } = target.record
        const lacksPublic = schemaName !== undefined && !sharedSchemas.includes('public')
        throw lacksPublic && NOT_FOUND.test(explain(error)) ? withExtensionHint(error) : error
      })
      onRecorded?.(file, applied ? 'applied' : 'another run')
    }
    if (target.record.isolation === 'row') await warnOfSeeds(session.select, run, pending)
  })
}

/** They last as long as their operation. */
const memos = new WeakMap<AdminSessions, Map<string, DatabaseMemo>>()

function memoOf(sessions: AdminSessions, url: string): DatabaseMemo {
  const byUrl = memos.get(sessions) ?? new Map<string, DatabaseMemo>()
  const memo = byUrl.get(url) ?? {}
  memos.set(sessions, byUrl.set(url, memo))
  return memo
}

const alreadyThere = ({ tag }: MigrationFile, cause: unknown) =>
  new Error(
    `${explain(cause)}. If this file's changes were made before, by hand or by drizzle-kit push, record it without running it: markApplied (--mark-applied ${tag}). If the tables came from elsewhere, bring their ledger too.`,
    { cause },
  )

const withExtensionHint = (cause: unknown) =>
  new Error(
    `${explain(cause)}. If it belongs to an extension, add the extension's schema, usually "public", to "sharedSchemas".`,
    { cause },
  )
