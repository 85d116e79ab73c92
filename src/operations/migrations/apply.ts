import type { Sql, TransactionSql } from 'postgres'
import { quoteName } from '../../sql/quoting.js'
import { redirect } from '../../sql/redirects.js'
import { explain, hasCode, INSUFFICIENT_PRIVILEGE } from '../failures.js'
import { inTransaction } from '../places/connection.js'
import type { MigrationTarget } from '../places/migration-target.js'
import { liftRowSecurity, setTenant } from '../places/row-security.js'
import { missingAccess, relationsOf } from './access.js'
import {
  addEntry,
  DATABASE_LEDGER,
  DRIZZLE_SCHEMA,
  ensureLedger,
  exists,
  isRecorded,
  ledgerIn,
  ledgerSchemaOf,
  lock,
  SHARED_LEDGER,
} from './ledger.js'
import type { MigrationFile } from './migration-files.js'
import { positionOf, schemasOf } from './plan.js'
import { guardRows } from './row-guard.js'
import type { Statement } from './sql/statements.js'

const DUPLICATE = ['42710', '23505']

/** Makes the target's schema and ledger if they are missing, and mends its access. `also` joins that transaction. */
export function settle(
  sql: Sql,
  target: MigrationTarget,
  files: readonly MigrationFile[],
  also: (tx: TransactionSql) => Promise<void>,
): Promise<void> {
  return inTransaction(sql, async (tx) => {
    const schema = ledgerSchemaOf(target.record)
    await lock(tx, schema)
    await ensureLedger(tx, schema)
    await also(tx)
    const closeUnsafe = await guardRows(tx, target)
    await mendAccess(tx, target, files)
    await closeUnsafe()
  })
}

/** Applies a file to a settled target, in one transaction. Gives `false` if another run got there first. */
export async function applyFile(
  sql: Sql,
  target: MigrationTarget,
  file: MigrationFile,
  files: readonly MigrationFile[],
): Promise<boolean> {
  const attempt = (lifts: (table: { name: string }) => boolean) =>
    inTransaction(sql, (tx) => apply(tx, target, file, files, lifts))
  try {
    // Lifting row security locks a table against every tenant, so at first only the tables that the file names are.
    return await attempt(({ name }) => file.statements.some(({ names }) => names.has(name)))
  } catch (error) {
    // A trigger or a function may reach further.
    if (target.record.isolation !== 'row' || !hasCode(error, INSUFFICIENT_PRIVILEGE)) throw error
    return attempt(() => true)
  }
}

async function apply(
  tx: TransactionSql,
  target: MigrationTarget,
  file: MigrationFile,
  files: readonly MigrationFile[],
  lifts: (table: { name: string }) => boolean,
): Promise<boolean> {
  const { tenantValue, isolation, schemaName, sharedSchemas } = target.record
  const schema = ledgerSchemaOf(target.record)
  await lock(tx, schema)
  if (await isRecorded(tx, ledgerIn(schema), file, files)) return false

  const runsShared = !file.statements.some(isShared) || (await claimShared(tx, target, file, files))
  const closeUnsafe = await guardRows(tx, target)
  const before = await relationsOf(tx, target, schemasOf(files))
  const usePath = async (schemas: readonly string[]) => {
    if (schemaName !== undefined) await tx`select set_config('search_path', ${schemas.map(quoteName).join()}, true)`
  }
  const ownPath = [schema, ...sharedSchemas]
  await usePath(ownPath)
  // The lexer read the file by this rule.
  await tx`set local standard_conforming_strings = on`
  let restore: (() => Promise<void>) | undefined
  if (isolation === 'row') {
    restore = await liftRowSecurity(tx, lifts)
    // With this, a statement that a policy would still filter is an error.
    await tx`set local row_security = off`
  } else await setTenant(tx, tenantValue)

  for (const statement of file.statements) {
    if (!isShared(statement)) await run(tx, file, statement, schemaName)
    else if (runsShared) {
      // What all tenants share must not be built on the tables of the one that came first.
      await usePath(sharedSchemas.includes('public') ? ['public', ...sharedSchemas] : sharedSchemas)
      await run(tx, file, statement, undefined)
      await usePath(ownPath)
    }
  }

  // A table with deferred checks waiting can't be altered, and a role that the file took on may not write the ledger.
  await tx`set constraints all immediate`.catch((error: unknown) => {
    throw new Error(`${file.tag}.sql: ${explain(error)}`, { cause: error })
  })
  if (file.statements.some(({ text }) => /^set\s+(?:\w+\s+)?role\b/i.test(text))) await tx`set local role to default`
  await restore?.()
  await mendAccess(tx, target, files, before)
  await closeUnsafe()
  await addEntry(tx, ledgerIn(schema), file)
  return true
}

const isShared = ({ kind }: Statement) => kind === 'shared' || kind === 'extension'

/** Whether this target is the first in its database to reach the file, and so runs its shared statements. */
async function claimShared(
  tx: TransactionSql,
  { record }: MigrationTarget,
  file: MigrationFile,
  files: readonly MigrationFile[],
): Promise<boolean> {
  await lock(tx, DRIZZLE_SCHEMA)
  for (const table of [SHARED_LEDGER, DATABASE_LEDGER]) {
    if ((await exists(tx, table)) && (await isRecorded(tx, table, file, files))) return false
  }
  if (record.isolation === 'schema') {
    await ensureLedger(tx, DRIZZLE_SCHEMA, SHARED_LEDGER)
    await addEntry(tx, SHARED_LEDGER, file)
  }
  return true
}

async function run(tx: TransactionSql, file: MigrationFile, statement: Statement, schema: string | undefined) {
  const { kind, redirects } = statement
  const text = schema === undefined ? statement.text : redirect(statement.text, redirects, schema)
  try {
    // A role belongs to the server, so every target but the first finds it there.
    if (kind === 'role') await tx.savepoint((inner) => inner.unsafe(text))
    // Behind a pooler, a session's setting would stay on the connection for the next tenant.
    else if (kind === 'setting')
      await tx.unsafe(text.replace(/^set(?:\s+session\b(?!\s+authorization))?/i, 'set local '))
    else await tx.unsafe(text)
  } catch (error) {
    if (kind === 'role' && hasCode(error, ...DUPLICATE)) return
    throw new Error(`${positionOf(file, statement)}: ${explain(error)}`, { cause: error })
  }
}

async function mendAccess(
  tx: TransactionSql,
  target: MigrationTarget,
  files: readonly MigrationFile[],
  before?: string[],
) {
  const missing = async () => (await missingAccess(tx, [target], schemasOf(files), before)).flat()
  let statements = await missing()
  // Postgres fails one of two transactions that grant on the same object, as two tenants do on a shared schema.
  if (statements.length > 0 && target.record.isolation === 'schema' && schemasOf(files).length > 0) {
    await lock(tx, DRIZZLE_SCHEMA)
    statements = await missing()
  }
  if (statements.length > 0) await tx.unsafe(statements.join(';'))
}
