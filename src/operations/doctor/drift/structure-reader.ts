import type { Sql } from 'postgres'
import type { AdminSessions } from '../../../postgres/admin-session.js'
import { inTransaction } from '../../../postgres/locks.js'
import { ledgerSchemaOf } from '../../../postgres/markers.js'
import { selectOn } from '../../../postgres/select.js'
import { keyOf, oneLine, type Structure } from '../../../postgres/structure.js'
import {
  type DigestRow,
  type ObjectsRow,
  PRINT_SETTINGS,
  structureQuery,
  WEIGHTS_QUERY,
} from '../../../postgres/structure-query.js'
import { timings } from '../../../timings.js'
import { groupBy } from '../../operation.js'
import type { MigrationTarget } from '../../places/migration-target.js'

/** A schema that migrations fill: the one with a target's own tables, or one that the files name. */
export interface Area {
  /** Several, if `schema` tenants share it. */
  targets: [MigrationTarget, ...MigrationTarget[]]
  /** Null for the connection's default schema. */
  schema: string | null
  /** The schema's name in the files, or '' for the target's own. */
  part: string
  /** Areas are compared if this is the same: their ledgers record the same files, and they are the same part. */
  comparison: string
}

export interface ReadArea extends Area {
  schema: string
  /** The search path under which the definitions were printed, and can be run. */
  path: string
  structure: Structure
}

/** A connection caches each table that it prints, and the server has room for only some thousands of locks. */
const TABLES_PER_CONNECTION = 10_000
const LOCKS_PER_TRANSACTION = 1000
export const MOST_STRUCTURES = 100

/**
 * Reads what schemas hold. The server sends a digest for each schema, and the objects only for a digest that is new,
 * so memory grows with the number of different structures and not with the number of tenants.
 */
export class StructureReader {
  readonly read: ReadArea[] = []
  readonly failed: { areas: readonly Area[]; error: unknown }[] = []
  /** The areas whose structure came after `MOST_STRUCTURES` others. */
  readonly surplus: Area[] = []
  readonly #structures = new Map<string, Structure>()

  constructor(
    private readonly sessions: AdminSessions,
    private readonly words: readonly string[],
  ) {}

  /** Reads areas of one database. It never rejects. */
  async readDatabase(areas: readonly [Area, ...Area[]]): Promise<void> {
    const attempt = async <T>(some: readonly Area[], fn: (sql: Sql) => Promise<T>) =>
      this.sessions
        .open(areas[0].targets[0], (session) => {
          session.isSpent = true
          return fn(session.sql)
        })
        .catch((error: unknown) => {
          this.failed.push({ areas: some, error })
        })
    const isOneTarget = areas.every(({ targets }) => targets[0] === areas[0].targets[0])
    const batches = isOneTarget ? [areas] : await attempt(areas, (sql) => inBatches(sql, areas))
    for (const batch of batches ?? []) await attempt(batch, (sql) => this.#readBatch(sql, batch))
  }

  #readBatch(sql: Sql, areas: readonly Area[]): Promise<void> {
    return inTransaction(sql, async (tx) => {
      const select = selectOn(tx)
      await tx.unsafe(`${PRINT_SETTINGS}; set local lock_timeout = ${timings.structureLockMs}`)
      const rows = await select<DigestRow>(structureQuery(areas.map(schemaOf), this.words, 'digest'))
      const seen = areas.flatMap((area, place) => {
        const row = rows[place]
        if (!row || row.isMidway) return []
        return { area: { ...area, schema: row.schema, path: row.path }, digest: `${row.version} ${row.contents}` }
      })

      const unknown = seen.filter(({ digest }) => !this.#structures.has(digest))
      const room = Math.max(0, MOST_STRUCTURES - this.#structures.size)
      const samples = [...groupBy(unknown, ({ digest }) => digest).values()]
        .sort((one, other) => other.length - one.length)
        .slice(0, room)
        .map(([first]) => first)
      const asked = samples.map(({ area }) => area)
      const details =
        asked.length > 0 ? await select<ObjectsRow>(structureQuery(asked.map(schemaOf), this.words, 'objects')) : []
      for (const [place, { digest }] of samples.entries()) {
        const row = details[place]
        if (row && !this.#structures.has(digest)) this.#structures.set(digest, structureOf(row))
      }

      for (const { area, digest } of seen) {
        const structure = this.#structures.get(digest)
        if (structure) this.read.push({ ...area, structure })
        else this.surplus.push(area)
      }
    })
  }
}

const schemaOf = ({ schema, targets }: Area) => ({ schema, ledger: ledgerSchemaOf(targets[0].record) })

function structureOf({ version, contents }: ObjectsRow): Structure {
  const objects = contents.map((object) => ({ ...object, definition: oneLine(object.definition) }))
  return { version, objects: new Map(objects.map((object) => [keyOf(object), object])) }
}

async function inBatches(sql: Sql, areas: readonly Area[]): Promise<Area[][]> {
  const rows = await selectOn(sql)<{ schema: string; tables: number; locks: number }>(WEIGHTS_QUERY)
  const shares = new Map(
    rows.map(({ schema, tables, locks }) => [
      schema,
      Math.max(tables / TABLES_PER_CONNECTION, locks / LOCKS_PER_TRANSACTION),
    ]),
  )
  const batches: Area[][] = []
  let filled = Number.POSITIVE_INFINITY
  for (const area of areas) {
    const share = shares.get(area.schema ?? 'public') ?? 0
    if (filled + share > 1) {
      batches.push([])
      filled = 0
    }
    batches.at(-1)?.push(area)
    filled += share
  }
  return batches
}
