import { keyword } from '../../sql/lexer.js'
import { type TokenList, words } from '../../sql/token-list.js'

/** An object that a statement makes, changes or writes to. With no `name`, it is the schema itself. */
export interface Subject {
  schema: string | undefined
  name: string | undefined
  /** Whether the statement drops it, renames it or moves it. */
  ends: boolean
  /** Whether it creates it as a table, or changes its rows. */
  makes?: boolean
  writes?: boolean
  inserts?: boolean
}

const MODIFIERS = words(
  'or replace unique temp temporary global local unlogged materialized recursive foreign constraint',
)
const NAMED = words('table view type sequence function procedure routine domain aggregate collation index statistics')
const ON_A_TABLE = words('policy trigger constraint')
const FILLERS = words('if not exists only concurrently')
const VERBS = words('insert merge delete update truncate refresh grant revoke create alter drop comment')
const STARTS_A_STATEMENT = words('; begin then else loop ( )')

/** What `code` acts on, as far as its text tells. The body of a function is not run, so it does not count. */
export function findSubjects(code: TokenList): Subject[] {
  if (!code.is(0, 'do', 'with')) return subjectsOf(code)
  return code.tokens.flatMap((token, from) => {
    if (!VERBS.has(keyword(token)) || !STARTS_A_STATEMENT.has(code.word(from - 1))) return []
    let to = from
    while (to < code.length && code.word(to) !== ';') to++
    return subjectsOf(code.slice({ from, to }))
  })
}

function subjectsOf(code: TokenList): Subject[] {
  const word = (at: number) => code.word(at)
  const after = (wanted: string) => code.tokens.findIndex((_, at) => word(at) === wanted) + 1 || code.length
  const verb = word(0)
  const pairAt = (pair: string) => code.tokens.findIndex((_, at) => code.phrase(at, 2) === pair)

  const list = (from: number, { schemas = false, ends = false } = {}): Subject[] => {
    let at = from
    while (FILLERS.has(word(at))) at++
    const first = code.name(at)
    if (first === undefined) return []
    const qualified = word(at + 1) === '.'
    const subject = schemas
      ? { schema: first, name: undefined, ends }
      : { schema: qualified ? first : undefined, name: qualified ? code.name(at + 2) : first, ends }
    at += qualified ? 3 : 1
    return word(at) === ',' ? [subject, ...list(at + 1, { schemas, ends })] : [subject]
  }

  const written = (from: number) =>
    list(from).map((subject) => ({ ...subject, writes: true, inserts: verb === 'insert' }))
  if (['insert into', 'merge into', 'delete from'].includes(`${verb} ${word(1)}`)) return written(2)
  if (verb === 'update') return word(1) === 'set' ? [] : written(1)
  if (verb === 'truncate') return written(word(1) === 'table' ? 2 : 1)
  if (verb === 'refresh') return list(3)
  if (verb === 'grant' || verb === 'revoke') {
    const on = after('on')
    if (word(on) === 'all' || word(on) === 'schema') return list(after('schema'), { schemas: true })
    return list(NAMED.has(word(on)) ? on + 1 : on)
  }
  if (!['create', 'alter', 'drop', 'comment'].includes(verb)) return []

  let at = verb === 'comment' ? 2 : 1
  while (verb === 'comment' ? ['materialized', 'foreign'].includes(word(at)) : MODIFIERS.has(word(at))) at++
  const kind = word(at)
  const moved = verb === 'alter' ? pairAt('set schema') : -1
  const ends = verb === 'drop' || moved > 0 || (verb === 'alter' && pairAt('rename to') > 0)
  if (kind === 'schema') return list(at + 1, { schemas: true, ends })
  if (kind === 'column') return list(at + 1).map((column) => (word(at + 4) === '.' ? column : unqualified(column)))
  if (kind === 'text') return list(at + 3, { ends })
  if (kind === 'rule') return list(after(verb === 'create' ? 'to' : 'on'))
  if (ON_A_TABLE.has(kind) || (kind === 'index' && verb === 'create')) return list(after('on'))
  if (!NAMED.has(kind)) return []
  if (verb === 'create' && kind === 'table') return list(at + 1).map((table) => ({ ...table, makes: true }))
  return [...list(at + 1, { ends }), ...(moved > 0 ? list(moved + 2, { schemas: true }) : [])]
}

const unqualified = ({ schema }: Subject): Subject => ({ schema: undefined, name: schema, ends: false })

/** The schema of a subject that is not the tenant's own, as a `pgSchema()` table's is not. */
export function otherSchema({ schema, name }: Subject): string | undefined {
  const isLedger = schema === 'drizzle' && name === '__drizzle_migrations'
  return isLedger || schema === 'public' || schema === 'pg_temp' || schema === 'pg_catalog' ? undefined : schema
}
