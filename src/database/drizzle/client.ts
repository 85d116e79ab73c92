import type { Readable, Writable } from 'node:stream'
import postgres, { type Sql } from 'postgres'
import { StatementRefused } from '../../errors.js'
import { createBuilder } from '../driver-internals.js'
import type { Results } from '../drizzle-types.js'
import type { RowArrays } from '../statements/statement.js'
import type { QueryExecutor } from '../unit-of-work/query-executor.js'
import type { TransactionFrame } from '../unit-of-work/transaction-frame.js'
import { openCursor, openReadable, openWritable, type StreamedQuery } from './streams.js'

const OWN_CONNECTION = 'The tenancy manages its connections. For this, open a connection of your own.'

/** The members of the driver that can't be had, by what to do instead. */
const CLIENT_LACKS = {
  [OWN_CONNECTION]: ['reserve', 'listen', 'subscribe', 'largeObject', 'end', 'close'],
  'Send the queries in begin().': ['batch'],
  'Read the file, and give its text to unsafe().': ['file'],
  'Pass the array as it is.': ['array'],
  'A transaction commits when its function returns, and rolls back when that throws.': ['prepare', 'rollback'],
}
const NODE_POSTGRES_LACKS = {
  'It has the interface of the "postgres" driver. Use db.execute(), or db.$client.unsafe(text, parameters).': ['query'],
  [OWN_CONNECTION]: ['connect', 'on'],
}
const QUERY_LACKS = {
  'Use cursor().': ['forEach', 'stream'],
  'To limit a statement, run it in a unit of work with timeoutMs.': ['cancel', 'signal'],
  'Use the options "types" and "transform" in "postgres".': ['parsers', 'transform'],
  'Put the fragments in an array.': ['join'],
  'Run the query with LIMIT 0, and read its columns.': ['describe'],
}

let plain: Sql | undefined
const transforming = new WeakMap<object, Sql>()

export const plainBuilder = (): Sql => (plain ??= createBuilder())

/** The builder for an executor's next statement. All that have the same `transform` share one. */
export function builderFor(executor: QueryExecutor): Sql {
  const transform = executor.transform?.()
  if (!transform) return plainBuilder()
  const builder = transforming.get(transform) ?? createBuilder(transform)
  transforming.set(transform, builder)
  return builder
}

type OnRows = (rows: unknown[]) => unknown

/** A query of `$client`. Like the driver's, it is sent when it is awaited, and may be a fragment of another. */
class ClientQuery {
  #arrays: RowArrays = false
  #sent: Promise<unknown> | undefined

  constructor(
    readonly fragment: ReturnType<Sql['unsafe']>,
    private readonly executor: QueryExecutor,
    private readonly bound: TransactionFrame | undefined,
  ) {}

  get text(): string {
    return this.fragment.text
  }

  get parameters(): unknown[] {
    return this.fragment.parameters
  }

  values(): this {
    this.#arrays = true
    return this
  }

  raw(): this {
    this.#arrays = 'raw'
    return this
  }

  /** A script needs no other protocol here. */
  simple(): this {
    return this
  }

  execute(): Promise<unknown> {
    this.#sent ??= (async () => this.executor.send(this.text, this.parameters, this.#arrays, this.bound))()
    return this.#sent
  }

  cursor(size: number | OnRows = 1, onRows?: OnRows): AsyncIterable<unknown[]> | Promise<unknown> {
    if (typeof size === 'function') return this.cursor(1, size)
    return onRows ? this.#forEachBatch(size, onRows) : openCursor(this.#streamed(), size)
  }

  async readable(): Promise<Readable> {
    return openReadable(this.#streamed())
  }

  async writable(): Promise<Writable> {
    return openWritable(this.#streamed())
  }

  // biome-ignore lint/suspicious/noThenProperty: awaiting the query is what sends it
  then<A, B>(onResult?: (result: unknown) => A, onError?: (error: unknown) => B) {
    return this.execute().then(onResult, onError)
  }

  catch<B>(onError: (error: unknown) => B) {
    return this.execute().catch(onError)
  }

  finally(onSettled: () => void) {
    return this.execute().finally(onSettled)
  }

  async #forEachBatch(size: number, onRows: OnRows): Promise<unknown> {
    let count = 0
    for await (const rows of openCursor(this.#streamed(), size)) {
      count += rows.length
      if ((await onRows(rows)) === plainBuilder().CLOSE) break
    }
    return Object.assign([], { count, command: 'SELECT' })
  }

  #streamed(): StreamedQuery {
    const { executor, bound, text, parameters } = this
    return { executor, bound, text, params: parameters, arrays: this.#arrays }
  }
}

Object.assign(ClientQuery.prototype, refusing('A query of db.$client', QUERY_LACKS))

/** `db.$client`: the part of the driver's interface that can keep to the tenant's isolation and its unit of work. */
export function createClient(executor: QueryExecutor, results: Results, bound?: TransactionFrame): object {
  const unwrap = (value: unknown): unknown =>
    value instanceof ClientQuery ? value.fragment : Array.isArray(value) ? value.map(unwrap) : value

  const client = (first: unknown, ...rest: unknown[]) => {
    const built = Reflect.apply(builderFor(executor), undefined, [first, ...rest.map(unwrap)])
    return Array.isArray(first) && 'raw' in first ? new ClientQuery(built, executor, bound) : built
  }
  const unsafe = (text: string, params: unknown) =>
    new ClientQuery(builderFor(executor).unsafe(text, Array.isArray(params) ? params : []), executor, bound)
  const begin = async (fn: unknown) => {
    if (typeof fn !== 'function') {
      throw new StatementRefused('db.$client has no begin() with a mode or a name. Use db.transaction(fn, config).')
    }
    const inside = (frame: TransactionFrame) => {
      const result = fn(createClient(executor, results, frame))
      return Array.isArray(result) ? Promise.all(result) : result
    }
    return executor.run(inside, { propagation: 'nested' }, bound)
  }
  const { identifier, typed, json, CLOSE } = plainBuilder()
  const lacking = results === 'postgres' ? {} : refusing('db.$client', NODE_POSTGRES_LACKS)
  return Object.assign(client, refusing('db.$client', CLIENT_LACKS), lacking, {
    unsafe,
    notify: (channel: string, payload: string) => unsafe('select pg_notify($1, $2)', [channel, payload]).execute(),
    identifier,
    typed,
    types: typed,
    json,
    begin,
    savepoint: begin,
    CLOSE,
    END: CLOSE,
    PostgresError: postgres.PostgresError,
    options: {
      // drizzle() writes to these two.
      parsers: {},
      serializers: {},
      get transform() {
        return builderFor(executor).options.transform
      },
    },
  })
}

function refusing(owner: string, lacks: Record<string, string[]>): Record<string, () => never> {
  const refuse = (name: string, fix: string) => () => {
    throw new StatementRefused(`${owner} has no ${name}(). ${fix}`)
  }
  return Object.fromEntries(
    Object.entries(lacks).flatMap(([fix, names]) => names.map((name) => [name, refuse(name, fix)])),
  )
}
