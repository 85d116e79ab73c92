import { z } from 'zod'
import { parseConnectionString } from '../../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../../config/types.js'
import { despiteDrops } from '../../../moves/fence.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { CLOSED, LEFTOVER_FLAG, ledgerSchemaOf, MARK_PREFIX, markName, OPEN } from '../../../postgres/markers.js'
import { ownerUrl } from '../../../postgres/places.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { signerOf } from './application.js'

/*
 * A mark says what a copy of a tenant's data is, and lies beside it, so that it outlasts any process. It is a sequence
 * next to the ledger: its comment is the JSON below, and its value is the switch of the fence. A table would not do,
 * since the isolation checks of earlier releases refuse a table with no tenant column. This is a stored format.
 */

const Address = z.object({
  /** `host:port`. */
  server: z.string(),
  database: z.string(),
  user: z.string(),
  isolation: z.enum(['database', 'schema', 'row']),
  schemaName: z.string().optional(),
  tenantValue: z.string(),
  /** The move that left a copy there. It tells that copy even after its server has got another name. */
  move: z.string().optional(),
})

const Mark = z.object({
  /**
   * `leaving`: a move away has begun. `moved`: it ended, and this is the old copy. `arriving`: a move or an import is
   * filling this place. `home`: a move ended here. `removed`: the tenant was removed, and its data kept.
   */
  state: z.enum(['leaving', 'moved', 'arriving', 'home', 'removed']),
  id: z.string(),
  isolation: Address.shape.isolation,
  schemaName: z.string().optional(),
  tenantColumn: z.string(),
  tenantValue: z.string(),
  since: z.string(),
  /** The same at both ends of one run of a move. */
  move: z.string().optional(),
  /** Where the tenant is going, or went. */
  to: Address.optional(),
  /** With `leaving`: the copy is whole and the record is about to be switched, so the new place may have taken writes. */
  isCopied: z.boolean().optional(),
  /** Where the tenant's earlier moves left old copies. */
  left: z.array(Address).optional(),
  /** With `moved`: the rows are gone, and only the fence is left. Earlier releases still see an old copy. */
  isDropped: z.boolean().optional(),
  application: z.object({ migration: z.string().optional(), databases: z.string().optional() }).optional(),
  /** They tell which rows outside its own tables are the tenant's. Marks of earlier releases lack them. */
  sharedSchemas: z.array(z.string()).optional(),
  sharedTables: z.array(z.string()).optional(),
})

/** A place, with no password. */
export type Address = z.infer<typeof Address>
export type Mark = z.infer<typeof Mark> & { isFenced: boolean }
export type MarkDetails = Pick<Mark, 'state' | 'move' | 'to' | 'isCopied' | 'left' | 'isDropped' | 'application'>

export const markAt = (record: TenantRecord) => `${quoteName(ledgerSchemaOf(record))}.${markName(record)}`

/** Every mark in the session's database, or those that also meet a condition on pg_class `c` and pg_namespace `n`. */
export async function readMarks(session: AdminSession, condition = 'true'): Promise<Mark[]> {
  const text = `
    select obj_description(c.oid, 'pg_class') as comment, n.nspname::text as schema,
      pg_sequence_last_value(c.oid) = ${CLOSED} as fenced
    from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where c.relkind = 'S' and starts_with(c.relname, '${MARK_PREFIX}') and ${condition} order by c.oid`
  const rows = await despiteDrops(() =>
    session.queryAside<{ comment: string | null; schema: string; fenced: boolean }>(text),
  )
  return rows.flatMap(({ comment, schema, fenced }) => {
    const mark = Mark.safeParse(parseJson(comment ?? '')).data
    if (mark === undefined) return []
    // A record that leads here may not have been switched yet, or may have been put back since. There is no telling.
    const state = mark.isCopied && fenced ? 'moved' : mark.state
    // A schema may have been renamed since, and a mark speaks only for the schema that it lies in.
    return { ...mark, state, ...(mark.isolation === 'schema' && { schemaName: schema }), isFenced: fenced }
  })
}

export async function readMark(session: AdminSession): Promise<Mark | undefined> {
  const { record } = session
  const here = `n.nspname = ${quoteText(ledgerSchemaOf(record))} and c.relname = '${markName(record)}'`
  return (await readMarks(session, here))[0]
}

/** Makes or replaces the mark, and leaves the fence as it is. `check` runs first, in the same transaction. */
export function writeMark(session: AdminSession, details: MarkDetails, check?: () => Promise<void>): Promise<void> {
  return session.transaction(async () => {
    await check?.()
    await putMark(session, details)
  })
}

/** As `writeMark`, within the caller's transaction. */
export async function putMark(session: AdminSession, details: MarkDetails): Promise<void> {
  const { state, move, to, isCopied, left, isDropped, application = signerOf(session) } = details
  const { id, isolation, schemaName, tenantColumn, tenantValue, sharedSchemas, sharedTables } = session.record
  const place = { isolation, schemaName, tenantColumn, tenantValue, sharedSchemas, sharedTables }
  const mark = {
    state,
    id,
    ...place,
    since: new Date().toISOString(),
    move,
    to,
    isCopied,
    left,
    isDropped,
    application,
  }
  const sequence = markAt(session.record)
  const schema = ledgerSchemaOf(session.record)
  const [found] = await session.query<{ schema: boolean; mark: boolean }>(`
    select to_regnamespace(${quoteText(quoteName(schema))}) is not null as schema,
      to_regclass(${quoteText(sequence)}) is not null as mark`)
  const create = [
    `create sequence ${sequence}`,
    `select setval(${quoteText(sequence)}, ${OPEN})`,
    // The fence reads it as whichever role is writing.
    `grant select on sequence ${sequence} to public`,
  ]
  await session.run([
    ...(found?.schema ? [] : [`create schema ${quoteName(schema)}`]),
    ...(found?.mark ? [] : create),
    `comment on sequence ${sequence} is ${quoteText(JSON.stringify(mark))}`,
  ])
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

export function addressOf(record: TenantRecord): Address {
  const { server, database, user } = parseConnectionString(ownerUrl(record))
  const { isolation, schemaName, tenantValue } = record
  return { server, database, user, isolation, schemaName, tenantValue }
}

/** Where else the tenant's data may lie: in old copies, and at the end of a move that was cut off. */
export const copiesOf = ({ left = [], to, move }: Mark): Address[] => (to ? [...left, { ...to, move }] : left)

/** `host:port/database`, with `/schema` for a schema tenant. */
export const nameOf = ({ server, database, schemaName }: Address) =>
  [server, database, ...(schemaName === undefined ? [] : [schemaName])].join('/')

const sameAddress = (one: Address, other: Address) =>
  nameOf(one) === nameOf(other) && one.isolation === other.isolation && one.tenantValue === other.tenantValue

/** Whether the address of an old copy is that of this place, whose mark is `mark`. */
export const leadsTo = (address: Address, record: TenantRecord, mark: Mark | undefined) =>
  sameAddress(address, addressOf(record)) || (address.move !== undefined && address.move === mark?.move)

/**
 * Adds or removes a line in the database's comment, as its marks require. So `doctor` finds a database that no tenant
 * uses any more, without connecting to every database there. Only the database's owner can; others do nothing.
 */
export async function updateFlag(session: AdminSession): Promise<void> {
  const isWanted = (await readMarks(session)).some(({ state, isDropped }) => state !== 'home' && !isDropped)
  const [database] = await session.query<{ name: string; comment: string | null }>(`
    select datname::text as name, shobj_description(oid, 'pg_database') as comment
    from pg_database where datname = current_database() and pg_has_role(datdba, 'usage')`)
  const lines = database?.comment?.split('\n') ?? []
  if (database === undefined || lines.includes(LEFTOVER_FLAG) === isWanted) return
  const comment = (isWanted ? [...lines, LEFTOVER_FLAG] : lines.filter((line) => line !== LEFTOVER_FLAG)).join('\n')
  await session.transaction(() =>
    session.query(`comment on database ${quoteName(database.name)} is ${quoteText(comment)}`),
  )
}
