import type { TokenList } from '../../sql/token-list.js'

/** A relation that a statement names. */
export interface RelationName {
  /** Where it is written in the statement. */
  start: number
  end: number
  schema: string | undefined
  name: string
}

/** A statement that Postgres runs outside any transaction, and that is therefore a step of its own. */
export interface Standalone {
  action: 'create index' | 'drop index' | 'maintain'
  relations: RelationName[]
  /** Whether it says IF EXISTS or IF NOT EXISTS. */
  optional: boolean
  /** For `create index`: its name if it has one, whether it is unique, and its tablespace. */
  index?: { name: string | undefined; unique: boolean; tablespace: string | undefined }
}

const VACUUM_OPTIONS = ['full', 'freeze', 'verbose', 'analyze', 'analyse', '(']

export function findStandalone(list: TokenList): Standalone | undefined {
  const head = `${list.phrase(0, 7)} `
  const after = (word: string) => (list.find(list.all, word) ?? list.length) + 1
  const relations = (...starts: number[]) => starts.flatMap((at) => relationAt(list, at) ?? [])
  const optional = / concurrently if (?:not )?exists /.test(head)

  if (/^create (?:unique )?index concurrently /.test(head)) {
    const table = after('on')
    const name = list.word(table - 2) === 'concurrently' ? undefined : list.name(table - 2)
    const index = { name, unique: list.word(1) === 'unique', tablespace: list.name(after('tablespace')) }
    const named = relations(list.word(table) === 'only' ? table + 1 : table)
    return named.length > 0 ? { action: 'create index', relations: named, optional, index } : undefined
  }
  if (head.startsWith('drop index concurrently ')) {
    return { action: 'drop index', relations: relations(optional ? 5 : 3), optional }
  }
  if (head.startsWith('reindex ') && list.some(list.all, (at) => list.word(at) === 'concurrently')) {
    const kind = Math.min(after('index'), after('table'))
    const named = relations(list.word(kind) === 'concurrently' ? kind + 1 : kind)
    return named.length > 0 ? { action: 'maintain', relations: named, optional } : undefined
  }
  if (!head.startsWith('vacuum ')) return undefined
  const from = list.outer(list.all).find((at) => at > 0 && !VACUUM_OPTIONS.includes(list.word(at))) ?? list.length
  const tables = list.split({ from, to: list.length })
  return { action: 'maintain', relations: relations(...tables.map((table) => table.from)), optional }
}

function relationAt(list: TokenList, from: number): RelationName | undefined {
  const to = list.endOfName(from)
  const name = list.name(to - 1)
  if (name === undefined) return undefined
  return { ...list.range({ from, to }), name, schema: to - from > 1 ? list.name(to - 3) : undefined }
}
