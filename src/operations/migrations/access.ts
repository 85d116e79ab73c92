import type { TransactionSql } from 'postgres'
import { lockLedger } from '../../postgres/locks.js'
import { DRIZZLE_SCHEMA } from '../../postgres/markers.js'
import { nameArray } from '../../postgres/predicates.js'
import { type Select, selectOn } from '../../postgres/select.js'
import { quoteName, quoteText } from '../../sql/quoting.js'
import type { MigrationTarget } from '../places/migration-target.js'
import { closePlace, granteesOf } from '../places/role-rights.js'
import type { Statement } from '../schema-rewriter/statements.js'
import { otherSchema } from '../schema-rewriter/subjects.js'
import { type Area, type HeldRelation, type Holdings, readHoldings, readPresent, readUnforced } from './held-rights.js'
import type { MigrationFile } from './migration-files.js'
import { type MigrationRun, schemasOf } from './plan.js'
import { covers, mayRevoke, mayTake, type Right, rightsAfter, spellRights, WrittenRights } from './written-rights.js'

/*
 * The application's role gets its rights to a relation once, in one of two ways, and they are never looked at again.
 *
 * - In the step that makes the relation. It gets the usual rights before a REVOKE could take any from it, or else at the
 *   step's end. If the file has granted it the relation by then, it has what the file granted.
 * - When it comes to relations that are there already, as after a rotation or an adoption. It gets what the role before
 *   it has. If there is none, it gets what the files would have left that role with, of the relations that they make.
 */

/** TRUNCATE is not among them, as it ignores row security. */
function usualRights({ kind }: HeldRelation): Right[] {
  const privileges =
    kind === 'S' ? ['usage', 'select'] : kind === 'm' ? ['select'] : ['select', 'insert', 'update', 'delete']
  return privileges.map((privilege) => ({ privilege }))
}

function areasOf(targets: readonly MigrationTarget[], files: readonly MigrationFile[]): Area[] {
  const otherSchemas = schemasOf(files)
  return targets.flatMap(({ record, roles, besideRows }, target): Area[] => {
    if (roles.length === 0 && !besideRows) return []
    const { schemaName, sharedSchemas } = record
    const others = otherSchemas.filter((name) => schemaName === undefined || sharedSchemas.includes(name))
    const schemas = schemaName === undefined ? [null, 'public', ...others] : [schemaName, ...others]
    return schemas.map((schema) => ({ target, schema, roles: granteesOf(record, schema) ?? roles, forces: besideRows }))
  })
}

/** The statements that give a role its rights in one schema. */
function granting(holdings: Holdings, rightsTo: (relation: HeldRelation) => readonly Right[]): string[] {
  const { schema, role, relations, mayUseSchema, wasAdmitted, canAdmit } = holdings
  const grants = relations.flatMap((relation) => {
    const rights = rightsTo(relation).filter(({ column }) => !column || relation.columns.includes(column))
    const object = `${relation.kind === 'S' ? 'sequence' : 'table'} ${quoteName(schema)}.${quoteName(relation.name)}`
    return rights.length === 0 ? [] : `grant ${spellRights(rights)} on ${object} to ${quoteName(role)}`
  })
  const admits = canAdmit && (!mayUseSchema || (grants.length > 0 && !wasAdmitted))
  return admits ? [`grant usage on schema ${quoteName(schema)} to ${quoteName(role)}`, ...grants] : grants
}

const WRITES = ['insert', 'update', 'delete']

/** The roles that look like the application's: they write to most tables, unless the files took that from them. */
function predecessorsIn({ schema, relations }: Holdings, written: WrittenRights): string[] {
  const tables = relations.filter(({ kind, name }) => kind !== 'S' && kind !== 'm' && written.makes(schema, name))
  const grantees = new Set(relations.flatMap(({ grants }) => grants.flatMap(({ grantee }) => grantee ?? [])))
  return [...grantees].filter((role) => {
    const writes = ({ grants }: HeldRelation) =>
      grants.some(({ grantee, privilege }) => grantee === role && WRITES.includes(privilege))
    const changesOf = ({ name }: HeldRelation) =>
      written.changesOf(schema, name).filter(({ roles }) => roles.includes(role))
    const writesMost = (some: readonly HeldRelation[]) => some.filter(writes).length * 2 > some.length
    const unnamed = tables.filter((table) => changesOf(table).length === 0)
    if (unnamed.length > 0) return writesMost(unnamed) || writesMost(tables)
    return tables.some((table) => writes(table) || changesOf(table).some(({ gives, rights }) => !gives && rights))
  })
}

/** The rights of a role to relations that were there before it. `absent` are the roles that may have been its forerunners. */
function rightsOfLatecomer(holdings: Holdings, written: WrittenRights, absent: ReadonlySet<string>) {
  const { schema, role, isNew, wasAdmitted } = holdings
  const predecessors = isNew ? predecessorsIn(holdings, written) : []
  const active = new Set(holdings.relations.flatMap(({ grants }) => grants.map(({ grantee }) => grantee)))

  return (relation: HeldRelation): Right[] => {
    const { name, table, grants, isUntouched } = relation
    const usual = usualRights(relation)
    const changes = written.changesOf(schema, name)
    const naming = (wanted: string) => changes.filter(({ roles }) => roles.includes(wanted))
    // Everything was taken from this role, or from the one before it.
    if (!isUntouched && grants.length === 0 && (wasAdmitted || predecessors.length > 0)) return []
    if (naming(role).length > 0) return rightsAfter(naming(role), usual)

    const theirs = predecessors.flatMap((each) => {
      const rights = grants.filter(({ grantee }) => grantee === each)
      return rights.length > 0 || naming(each).length > 0 ? [rights] : []
    })
    if (theirs.length > 0) return theirs.flat().filter((right) => theirs.every((rights) => covers(rights, right)))
    if (!written.makes(schema, table ?? name) || (predecessors.length > 0 && !isUntouched)) return []
    if (isUntouched && grants.length === 0) return usual
    const isFormer = (each: string) => absent.has(each) && !active.has(each)
    return rightsAfter(
      changes.filter(({ roles, isInBlock }) => !isInBlock && roles.some(isFormer)),
      usual,
    )
  }
}

/** Of the roles that the files name, those that were dropped or that log in. A group was never the application's login. */
async function readAbsent(select: Select, found: readonly Holdings[], written: WrittenRights): Promise<Set<string>> {
  const changes = found.flatMap(({ schema, relations, isNew }) =>
    isNew ? relations.flatMap(({ name }) => written.changesOf(schema, name)) : [],
  )
  const named = new Set(changes.flatMap(({ roles }) => roles))
  for (const keyword of ['public', 'current_user', 'current_role', 'session_user', 'group']) named.delete(keyword)
  if (named.size === 0) return named
  const others = await select<{ name: string }>(`select rolname as name from pg_roles
    where rolname = any(${nameArray([...named])}) and (not rolcanlogin or rolname = current_user)`)
  for (const { name } of others) named.delete(name)
  return named
}

const NOT_YET_HELD = 'not held and (is_new or c.relacl is null)'

/** For each target, the statements that force its row security, and that let a role use what was there before it. */
export async function missingAccess(
  select: Select,
  targets: readonly MigrationTarget[],
  files: readonly MigrationFile[],
): Promise<string[][]> {
  const statements = targets.map((): string[] => [])
  const areas = areasOf(targets, files)
  if (areas.length === 0) return statements
  for (const { target, statement } of await readUnforced(select, areas)) statements[target]?.push(statement)
  const written = WrittenRights.of(files)
  const found = await readHoldings(select, areas, NOT_YET_HELD)
  const absent = await readAbsent(select, found, written)
  for (const each of found) statements[each.target]?.push(...granting(each, rightsOfLatecomer(each, written, absent)))
  return statements
}

/** Runs what `find` gives. */
async function mend(tx: TransactionSql, { target, files }: MigrationRun, find: () => Promise<string[]>): Promise<void> {
  await closePlace(tx, target.record)
  let statements = await find()
  // Postgres fails one of two transactions that grant on the same object, as two tenants do on a shared schema.
  const isShared = (statement: string) => schemasOf(files).some((schema) => statement.includes(quoteName(schema)))
  if (target.record.isolation === 'schema' && statements.some(isShared)) {
    await lockLedger(tx, DRIZZLE_SCHEMA)
    statements = await find()
  }
  if (statements.length > 0) await tx.unsafe(statements.join(';'))
}

export function mendAccess(tx: TransactionSql, run: MigrationRun): Promise<void> {
  return mend(tx, run, async () => (await missingAccess(selectOn(tx), [run.target], run.files)).flat())
}

/** Gives the target's roles their rights to the relations that one step makes. */
export class StepAccess {
  /** Each `oid role` whose rights have been given. */
  readonly #given = new Set<string>()
  /** The shared relations that this step made when another tenant ran it. That tenant's role may be another. */
  readonly #madeElsewhere = new Set<string>()
  readonly #written: WrittenRights
  readonly #select: Select

  private constructor(
    private readonly tx: TransactionSql,
    private readonly run: MigrationRun,
    private readonly areas: readonly Area[],
    private readonly before: { oids: string[]; roles: string[] },
  ) {
    this.#written = WrittenRights.of(run.files)
    this.#select = selectOn(tx)
  }

  static async open(tx: TransactionSql, run: MigrationRun): Promise<StepAccess> {
    const areas = areasOf([run.target], run.files)
    if (areas.length === 0) return new StepAccess(tx, run, [], { oids: [], roles: [] })
    const present = await readPresent(selectOn(tx), areas)
    // The file may change the search path.
    const fixed = areas.map((area) => ({ ...area, schema: area.schema ?? present.schema }))
    return new StepAccess(tx, run, fixed, present)
  }

  skip({ subjects, text }: Statement): void {
    if (!/^(?:create|do)\b/i.test(text)) return
    const isNew = ({ makes }: { makes?: boolean }) =>
      makes || /^create\s+(?:materialized\s+view|view|sequence)\b/i.test(text)
    for (const each of subjects) if (isNew(each)) this.#madeElsewhere.add(`${otherSchema(each)}.${each.name}`)
  }

  async around(statement: Statement, send: () => Promise<void>): Promise<void> {
    const revokes = this.areas.length > 0 ? this.#written.revokesOf(statement) : []
    if (revokes.length === 0) return send()
    const bearingOn = ({ name }: HeldRelation, role: string) => revokes.filter((each) => mayRevoke(each, name, role))
    await this.#give((relation, role) => {
      if (bearingOn(relation, role).length === 0) return undefined
      return relation.isHeld ? [] : usualRights(relation)
    })
    await send()
    if (/^revoke\b/i.test(statement.text)) return
    // A block may make a relation and narrow it, with no moment in between for us.
    await this.#give((relation, role) => {
      const bearing = bearingOn(relation, role)
      if (bearing.length === 0 || relation.isUntouched) return undefined
      return usualRights(relation).filter((right) => !bearing.some((each) => mayTake(each, right)))
    })
  }

  /** Call it with the connection's own role and settings. */
  async close(): Promise<void> {
    const { tx, run, areas, before } = this
    if (areas.length === 0) return closePlace(tx, run.target.record)
    await mend(tx, run, async () => [
      ...(await readUnforced(this.#select, areas)).map(({ statement }) => statement),
      ...(await this.#readNew()).flatMap((each) =>
        granting(each, (relation) => (relation.isHeld ? [] : usualRights(relation))),
      ),
      ...(await this.#inherited()),
    ])
    if (areas.some(({ roles }) => roles.some((role) => !before.roles.includes(role)))) await this.#admitNewRoles()
  }

  /** A role that the step made comes to the relations of the earlier ones. */
  async #admitNewRoles(): Promise<void> {
    const isNew = (role: string) => !this.before.roles.includes(role)
    const areas = this.areas.map((area) => ({ ...area, roles: area.roles.filter(isNew) }))
    await mend(this.tx, this.run, () => this.#late(areas, `not held and c.oid = any(${this.#oldOids})`))
  }

  async #inherited(): Promise<string[]> {
    if (this.#madeElsewhere.size === 0) return []
    const names = `array[${[...this.#madeElsewhere].map(quoteText).join()}]`
    const table = `coalesce((select relname from pg_class where c.relkind = 'S' and oid = (
      select refobjid from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype in ('a', 'i') limit 1
    )), c.relname)`
    return this.#late(this.areas, `not held and a.nspname || '.' || ${table} = any(${names})`)
  }

  async #late(areas: readonly Area[], wanted: string): Promise<string[]> {
    const found = await readHoldings(this.#select, areas, wanted)
    return found.flatMap((each) =>
      granting(each, rightsOfLatecomer({ ...each, isNew: true }, this.#written, new Set())),
    )
  }

  /** A relation for which `rightsTo` gives nothing is left for later. */
  async #give(rightsTo: (relation: HeldRelation, role: string) => Right[] | undefined): Promise<void> {
    for (const each of await this.#readNew()) {
      const statements = granting({ ...each, canAdmit: false }, (relation) => {
        const rights = rightsTo(relation, each.role)
        if (rights) this.#given.add(`${relation.oid} ${each.role}`)
        return rights ?? []
      })
      if (statements.length > 0) await this.tx.unsafe(statements.join(';'))
    }
  }

  get #oldOids(): string {
    return `'{${this.before.oids.join()}}'::oid[]`
  }

  /** Another session may have made a relation meanwhile. One that this transaction made, it has locked. */
  async #readNew(): Promise<Holdings[]> {
    const isOurs = `c.oid <> all(${this.#oldOids}) and c.oid = any(array(
      select relation from pg_locks where pid = pg_backend_pid() and mode = 'AccessExclusiveLock'))`
    return (await readHoldings(this.#select, this.areas, isOurs)).map((each) => {
      const relations = each.relations.filter(({ oid }) => !this.#given.has(`${oid} ${each.role}`))
      // A role whose every right was revoked must not pass for a new one.
      const mayUseSchema = each.mayUseSchema && (each.wasAdmitted || each.relations.length === 0)
      return { ...each, relations, mayUseSchema }
    })
  }
}
