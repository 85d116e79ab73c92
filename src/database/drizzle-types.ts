// These types are published as written, so they take their meaning from the application's version of drizzle.

import type * as Orm from 'drizzle-orm'
import type * as PgCore from 'drizzle-orm/pg-core'
import type { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import type { Sql } from 'postgres'

export type IsDrizzle1 = 'defineRelations' extends keyof typeof Orm ? true : false

/** The driver whose shapes a `db` gives to results and errors. */
export type Results = 'postgres' | 'node-postgres'

export interface NodePostgresField {
  name: string
  tableID: number
  columnID: number
  dataTypeID: number
  /** Not known: reading it throws. */
  dataTypeSize: number
  /** Not known: reading it throws. */
  dataTypeModifier: number
  format: string
}

/** The same as `QueryResult` of `pg`, whose types need not be installed. */
export interface NodePostgresResult<Row> {
  command: string
  rowCount: number | null
  oid: number
  fields: NodePostgresField[]
  rows: Row[]
}

// biome-ignore lint/suspicious/noExplicitAny: node-postgres's own type for a row, which applications rely on
type AnyRow = Record<string, any>
type UntypedResult = NodePostgresResult<Record<string, unknown>>

/** drizzle 1.0 gives `'unknown'` for raw SQL with no type, which may be a script. */
type ResultOf<Row> = IsDrizzle1 extends false
  ? NodePostgresResult<Orm.Assume<Row, AnyRow>>
  : [Row] extends [never]
    ? NodePostgresResult<never>
    : [Row] extends ['unknown']
      ? UntypedResult | UntypedResult[]
      : NodePostgresResult<Orm.Assume<Row, AnyRow>>

export interface NodePostgresResultKind extends PgCore.PgQueryResultHKT {
  type: ResultOf<this['row']>
}

// biome-ignore-start lint/suspicious/noTsIgnore: each line is an error under the other version, and only this form is published
/** @ts-ignore */
type NodePostgres0<Schema> = PgCore.PgDatabase<NodePostgresResultKind, Schema>
/** @ts-ignore */
type NodePostgres1<Relations> = PgCore.PgAsyncDatabase<NodePostgresResultKind, Relations>
/** @ts-ignore */
type PostgresJs<Schema> = PostgresJsDatabase<Schema>
// biome-ignore-end lint/suspicious/noTsIgnore: see above

/** drizzle's own type for a context whose `db.query` is made from `Queryable`. */
type Plain<Queryable, Shapes extends Results> = Shapes extends 'node-postgres'
  ? IsDrizzle1 extends true
    ? NodePostgres1<Queryable>
    : NodePostgres0<Queryable>
  : PostgresJs<Queryable>

type TransactionOf<Db> = Db extends { transaction(fn: (tx: infer Tx) => never): unknown } ? Tx : never

/** As a union, which TypeScript compares both ways, so that a plain drizzle context can still stand for ours. */
type Work<Tx, T> = ((tx: WithClient<Tx, Tx>) => Promise<T>) | ((tx: WithClient<Tx, Tx>) => PromiseLike<T>)

/**
 * A `tx` has `$client` too, so that it can be given to whatever takes a `db`. A call takes the first form of
 * `transaction` that fits, and `Parameters<…>` takes the last, so ours stand on both sides of drizzle's.
 */
type WithClient<Db, Tx> = ClientFirst<Tx> & Db & ClientLast<Tx>

export interface ClientFirst<Tx> {
  transaction<T>(fn: Work<Tx, T>): Promise<T>
  transaction<T>(fn: Work<Tx, T>, config: PgCore.PgTransactionConfig | undefined): Promise<T>
}

export interface ClientLast<Tx> {
  transaction<T>(fn: Work<Tx, T>, config?: PgCore.PgTransactionConfig): Promise<T>
  /** The driver's interface, within the tenant's isolation and the current unit of work. */
  readonly $client: Sql
}

export type DrizzleContext<Queryable, Shapes extends Results> = WithClient<
  Plain<Queryable, Shapes>,
  TransactionOf<Plain<Queryable, Shapes>>
>
