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
  /** Set if it runs in a transaction like any other, unless its table or index is partitioned. */
  onlyIfPartitioned?: boolean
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
  if (list.is(0, 'reindex', 'cluster')) {
    const onlyIfPartitioned = !list.some(list.all, (at) => list.word(at) === 'concurrently')
    const options = list.is(1, '(', 'verbose') ? list.partner(1) + 1 : 1
    const from = list.is(0, 'cluster') ? options : Math.min(after('index'), after('table'))
    const named = relations(list.word(from) === 'concurrently' ? from + 1 : from)
    return named.length > 0 ? { action: 'maintain', relations: named, optional, onlyIfPartitioned } : undefined
  }
  if (!head.startsWith('vacuum ')) return undefined
  const from = list.outer(list.all).find((at) => at > 0 && !VACUUM_OPTIONS.includes(list.word(at))) ?? list.length
  const tables = list.split({ from, to: list.length }).map(({ from }) => (list.is(from, 'only') ? from + 1 : from))
  return { action: 'maintain', relations: relations(...tables), optional }
}

function relationAt(list: TokenList, from: number): RelationName | undefined {
  const to = list.endOfName(from)
  const name = list.name(to - 1)
  if (name === undefined) return undefined
  return { ...list.range({ from, to }), name, schema: to - from > 1 ? list.name(to - 3) : undefined }
}
