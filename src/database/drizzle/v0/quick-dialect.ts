import type { DriverValueEncoder, SQL as Fragment, QueryTypingsValue, QueryWithTypings, SQLChunk } from 'drizzle-orm'
import { bindsParameters, casingOf, orAbsent, orm, pgCore } from '../../drizzle-internals.js'

const { is, Name, Param, Placeholder, SQL, StringChunk } = orm
const { PgColumn, PgDialect, PgTable } = pgCore

type Encoder = DriverValueEncoder<unknown, unknown>

/**
 * Gives the same text as drizzle's dialect, sooner. drizzle finds a chunk's kind by walking its class chain for each
 * kind in turn, and makes an object for every chunk, which is the larger part of what a small query costs. Here the
 * commonest chunks are appended directly, and drizzle renders the rest.
 */
export class QuickDialect extends orAbsent(PgDialect) {
  /** drizzle's own text for each table and column, which never changes. */
  readonly #names = new WeakMap<object, string>()
  readonly #typings = new WeakMap<Encoder, QueryTypingsValue>()

  override sqlToQuery(sql: Fragment, invokeSource?: 'indexes'): QueryWithTypings {
    if (invokeSource || !bindsParameters(sql)) return super.sqlToQuery(sql, invokeSource)
    const query: QueryWithTypings = { sql: '', params: [] }
    this.#append(query, sql)
    return query
  }

  override prepareTyping = (encoder: Encoder): QueryTypingsValue => {
    const typing = this.#typings.get(encoder) ?? super.prepareTyping(encoder)
    this.#typings.set(encoder, typing)
    return typing
  }

  #append(query: QueryWithTypings, chunk: SQLChunk): void {
    if (chunk === undefined) return
    if (chunk instanceof StringChunk) {
      for (const text of chunk.value) query.sql += text
    } else if (chunk instanceof SQL && bindsParameters(chunk)) {
      for (const inner of chunk.queryChunks) this.#append(query, inner)
    } else if (chunk instanceof Name) {
      query.sql += this.escapeName(chunk.value)
    } else if (chunk instanceof PgColumn || chunk instanceof PgTable) {
      const name = this.#names.get(chunk) ?? this.#render(chunk, 0).sql
      this.#names.set(chunk, name)
      query.sql += name
    } else if (chunk instanceof Param && !is(chunk.value, Placeholder)) {
      this.#appendValue(query, chunk.value === null ? null : chunk.encoder.mapToDriverValue(chunk.value), chunk.encoder)
    } else if (Array.isArray(chunk)) {
      query.sql += '('
      for (let index = 0; index < chunk.length; index++) {
        if (index > 0) query.sql += ', '
        this.#append(query, chunk[index])
      }
      query.sql += ')'
    } else {
      const { sql, params, typings } = this.#render(chunk, query.params.length)
      query.sql += sql
      for (const param of params) query.params.push(param)
      if (!typings) return
      query.typings ??= []
      for (const typing of typings) query.typings.push(typing)
    }
  }

  #appendValue(query: QueryWithTypings, value: unknown, encoder: Encoder): void {
    if (is(value, SQL)) {
      this.#append(query, value)
      return
    }
    query.sql += this.escapeParam(query.params.length)
    query.params.push(value)
    query.typings ??= []
    query.typings.push(this.prepareTyping(encoder))
  }

  #render(chunk: SQLChunk, firstParam: number): QueryWithTypings {
    const { escapeName, escapeParam, escapeString, prepareTyping } = this
    const rendering = { casing: casingOf(this), escapeName, escapeParam, escapeString, prepareTyping }
    return new SQL([chunk]).toQuery({ ...rendering, paramStartIndex: { value: firstParam } })
  }
}
