import type { Sql } from 'postgres'
import { StatementRefused } from '../../errors.js'
import { createBuilder } from '../driver-internals.js'
import type { RowArrays } from '../statements/statement.js'
import type { QueryExecutor } from '../unit-of-work/query-executor.js'
import type { TransactionFrame } from '../unit-of-work/transaction-frame.js'

const WHOLE_CONNECTION = ['reserve', 'listen', 'subscribe', 'largeObject', 'batch', 'file', 'end', 'close']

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

/** A query of `$client`. Like the driver's, it is sent when it is awaited, and may be a fragment of another. */
class ClientQuery {
  #arrays: RowArrays = false
  #sent: Promise<unknown> | undefined

  constructor(
    readonly fragment: ReturnType<Sql['unsafe']>,
    private readonly send: (text: string, params: unknown[], arrays: RowArrays) => Promise<unknown>,
  ) {}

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
    this.#sent ??= (async () => this.send(this.fragment.text, this.fragment.parameters, this.#arrays))()
    return this.#sent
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
}

/** `db.$client`: the part of the driver's interface that can keep to the tenant's isolation and its unit of work. */
export function createClient(builder: Sql, executor: QueryExecutor, bound?: TransactionFrame): object {
  const send = (text: string, params: unknown[], arrays: RowArrays) => executor.send(text, params, arrays, bound)
  const unwrap = (value: unknown): unknown =>
    value instanceof ClientQuery ? value.fragment : Array.isArray(value) ? value.map(unwrap) : value

  const client = (first: unknown, ...rest: unknown[]) => {
    const built = Reflect.apply(builder, undefined, [first, ...rest.map(unwrap)])
    return Array.isArray(first) && 'raw' in first ? new ClientQuery(built, send) : built
  }
  const begin = async (fn: unknown) => {
    if (typeof fn !== 'function') throw refusal('begin() with a mode', 'Use db.transaction(fn, config).')
    const inside = (frame: TransactionFrame) => {
      const result = fn(createClient(builder, executor, frame))
      return Array.isArray(result) ? Promise.all(result) : result
    }
    return executor.run(inside, { propagation: 'nested' }, bound)
  }
  const refuse = (name: string) => () => {
    throw refusal(`${name}()`, 'The tenancy manages its connections. For this, open a connection of your own.')
  }
  return Object.assign(client, Object.fromEntries(WHOLE_CONNECTION.map((name) => [name, refuse(name)])), {
    unsafe: (text: string, params: unknown) =>
      new ClientQuery(builder.unsafe(text, Array.isArray(params) ? params : []), send),
    identifier: builder.identifier,
    typed: builder.typed,
    json: builder.json,
    begin,
    savepoint: begin,
    // drizzle() writes to the first two.
    options: { parsers: {}, serializers: {}, transform: builder.options.transform },
  })
}

function refusal(what: string, fix: string): Error {
  return new StatementRefused(`db.$client has no ${what}. ${fix}`)
}
