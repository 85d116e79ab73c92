import type { Sql } from 'postgres'
import { redact } from '../../config/connection-strings/redact.js'
import type { TenantRecord } from '../../config/types.js'
import { causesOf, quote } from '../../errors.js'
import { DRIZZLE_SCHEMA } from '../../postgres/markers.js'
import { explain, hasCode } from '../../postgres/sqlstates.js'
import type { MigrationTarget } from '../places/migration-target.js'
import type { Statement } from '../schema-rewriter/statements.js'
import { otherSchema } from '../schema-rewriter/subjects.js'
import { CITEXT_OUT_OF_REACH, installsCitextAnywhere } from './extensions.js'
import { type MigrationFile, perFile } from './migration-files.js'
import type { DatabaseMemo } from './stored-routines.js'

/** Why `pending` can't be applied for this tenant, one line for each statement. It needs no connection. */
export function refusalOf(record: TenantRecord, pending: readonly MigrationFile[]): string | undefined {
  const key = JSON.stringify([record.isolation, record.sharedSchemas, /\$.*\$/.test(record.schemaName ?? '')])
  const lines = pending.flatMap((file) => {
    const known = refusalsIn(file)
    const found = known.get(key) ?? refusedLines(record, file)
    known.set(key, found)
    return found
  })
  if (lines.length === 0) return undefined
  const more = lines.length > 5 ? [`And ${lines.length - 5} more.`] : []
  return [`Refused under "${record.isolation}" isolation, before any change:`, ...lines.slice(0, 5), ...more].join('\n')
}

/** By all that they depend on in a record, which a fleet's tenants have in common. */
const refusalsIn = perFile(() => new Map<string, string[]>())

function refusedLines(record: TenantRecord, file: MigrationFile): string[] {
  const lines: string[] = []
  for (const statement of file.statements) {
    const refusal = statement.refusals.find(({ under }) => under.includes(record.isolation))
    const reason = refusal?.reason ?? (record.isolation === 'schema' ? unfit(record, statement) : undefined)
    if (reason !== undefined) lines.push(`${positionOf(file, statement)}: ${reason}`)
  }
  return lines
}

function unfit({ schemaName = '', sharedSchemas }: TenantRecord, statement: Statement): string | undefined {
  const { subjects, edits, text } = statement
  if (edits.length > 0 && [schemaName, ...sharedSchemas].some((name) => /\$.*\$/.test(name)) && text.includes('$')) {
    return `The schema's name could end a dollar-quoted body here. Choose a "schemaName" with no "$".`
  }
  if (sharedSchemas.length === 0 && installsCitextAnywhere(statement)) return CITEXT_OUT_OF_REACH
  if (!subjects.some(otherSchema)) return undefined
  // The ledgers' schema is there in any case, and files make it or grant on it.
  const named = subjects.filter(({ schema, name, ends }) => schema !== DRIZZLE_SCHEMA || name !== undefined || ends)
  const schema = named.map(otherSchema).find((name) => name !== undefined && !sharedSchemas.includes(name))
  if (schema === undefined) return undefined
  return `Schema ${quote(schema)} would be shared by every tenant of the database. If that is meant, add it to "sharedSchemas".`
}

export const positionOf = ({ path }: MigrationFile, { line }: Statement) => `${path}:${line}`

const schemasIn = perFile(({ statements }) => {
  const schemas = new Set<string | undefined>()
  for (const { subjects } of statements) for (const subject of subjects) schemas.add(otherSchema(subject))
  return [...schemas].filter((schema) => schema !== undefined)
})

/** The schemas that the files put objects in, beside the default one. */
export const schemasOf = (files: readonly MigrationFile[]): string[] => [...new Set(files.flatMap(schemasIn))]

/** Compiling a query of the catalog takes seconds where running it takes milliseconds. */
export const NO_JIT = 'set local jit = off'

export const DEFAULT_LOCK_TIMEOUT_MS = 3000

/** One target being migrated over one connection. */
export interface MigrationRun {
  sql: Sql
  target: MigrationTarget
  /** Those that are applied already too. */
  files: readonly MigrationFile[]
  lockTimeoutMs: number
  database: DatabaseMemo
  warn(problem: string, fix: string): void
}

/** The server's error, with the file and line of the statement that caused it. */
export class StatementError extends Error {
  constructor(
    file: MigrationFile,
    readonly statement: Statement,
    cause: unknown,
  ) {
    super(`${positionOf(file, statement)}: ${explainInDetail(cause)}`, { cause })
  }
}

/** A duplicate, a missing parent, an overlap, or objects that depend on one. Other details may print a whole row. */
const HAS_A_TELLING_DETAIL = ['23505', '23503', '23P01', '2BP01']
/** Parts the cause, which targets may have in common, from what Postgres says about one target's data. */
export const DETAIL = '\nDetail: '

export function explainInDetail(error: unknown): string {
  const detail = causesOf(error).flatMap((cause) => ('detail' in cause && cause.detail ? String(cause.detail) : []))[0]
  if (detail === undefined || !hasCode(error, ...HAS_A_TELLING_DETAIL)) return explain(error)
  return explain(error) + DETAIL + redact(detail.length > 500 ? `${detail.slice(0, 500)}…` : detail)
}
