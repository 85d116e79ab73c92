import { z } from 'zod'
import { UNFINISHED_PREFIX } from '../../postgres/markers.js'
import type { Queries } from '../../postgres/select.js'
import { quoteText } from '../../sql/quoting.js'
import { addEntry, compare, readLedgers } from './ledger.js'
import { type MigrationFile, parseJson, sha256 } from './migration-files.js'

/*
 * How far an unfinished file has got is kept as a comment on the `hash` column of its ledger. So it commits with each
 * step and is dumped with the ledger, while drizzle's migrator and older releases see a ledger that lacks the file.
 * The comment is a stored format.
 */

const Unfinished = z.object({
  tag: z.string(),
  second: z.int(),
  /** How many of its statements are finished, and the hash of their text. */
  done: z.int(),
  hash: z.string(),
  /** The run that sends the next statement outside a transaction, when it said so, and the index it builds. */
  claim: z.object({ by: z.string(), at: z.number(), index: z.string().optional() }).optional(),
})
type Unfinished = z.infer<typeof Unfinished>
export type Claim = NonNullable<Unfinished['claim']>

/** How far one ledger has got with one file. Read and change it only while holding that ledger's lock. */
export class Progress {
  private constructor(
    private readonly tx: Queries,
    private readonly table: string,
    private readonly file: MigrationFile,
    readonly isRecorded: boolean,
    private mine: Unfinished | undefined,
    private readonly others: readonly Unfinished[],
  ) {}

  static async read(tx: Queries, table: string, file: MigrationFile, files: readonly MigrationFile[]) {
    const [[entries = []], all] = await Promise.all([readLedgers(tx, [table]), readUnfinished(tx, table)])
    // `drizzle-kit up` renames a file, and keeps its second.
    const isRenamed = ({ second, hash, done, tag }: Unfinished) =>
      second === secondOf(file) && hash === hashOf(file, done) && !files.some((each) => each.tag === tag)
    const mine = all.find(({ tag }) => tag === file.tag) ?? all.find(isRenamed)
    const isRecorded = !compare(files, entries).pending.includes(file)
    const others = all.filter((each) => each !== mine)
    return new Progress(tx, table, file, isRecorded, mine, others)
  }

  get claim(): Claim | undefined {
    return this.mine?.claim
  }

  /** How many of the file's statements are finished. */
  done(): number {
    const { file, mine } = this
    if (this.isRecorded) return file.statements.length
    if (mine === undefined || mine.hash === hashOf(file, mine.done)) return mine?.done ?? 0
    throw new Error(
      `${file.path} is partly applied, and one of its first ${mine.done} statements, which are committed, has been edited since. Restore them, or finish the file by hand and record it with markApplied (--mark-applied ${file.tag}).`,
    )
  }

  async save(done: number, claim?: Claim): Promise<void> {
    const { file } = this
    const isUntouched = done === 0 && claim === undefined
    await this.#write(
      isUntouched ? undefined : { tag: file.tag, second: secondOf(file), done, hash: hashOf(file, done), claim },
    )
  }

  /** Gives the ledger the file. */
  async finish(): Promise<void> {
    if (!this.isRecorded) await addEntry(this.tx, this.table, this.file)
    await this.#write(undefined)
  }

  async #write(mine: Unfinished | undefined): Promise<void> {
    if (mine === undefined && this.mine === undefined) return
    this.mine = mine
    const all = mine ? [...this.others, mine] : this.others
    const comment = all.length === 0 ? 'null' : quoteText(UNFINISHED_PREFIX + JSON.stringify(all))
    await this.tx.unsafe(`comment on column ${this.table}.hash is ${comment}`)
  }
}

/** The files that a ledger has begun and not finished. */
export async function readUnfinished(sql: Queries, table: string): Promise<Unfinished[]> {
  const [row] = await sql<{ comment: string | null }[]>`
    select col_description(attrelid, attnum) as comment
    from pg_attribute where attrelid = ${table}::text::regclass and attname = 'hash'`
  return row?.comment?.startsWith(UNFINISHED_PREFIX)
    ? Unfinished.array().parse(parseJson(row.comment.slice(UNFINISHED_PREFIX.length)))
    : []
}

const secondOf = ({ when }: MigrationFile) => Math.floor(when / 1000)

const hashOf = ({ statements }: MigrationFile, done: number) =>
  sha256(JSON.stringify(statements.slice(0, done).map(({ text }) => text.replaceAll('\r\n', '\n'))))
