import { quoteName } from '../../sql/quoting.js'
import { type Span, type TokenList, words } from '../../sql/token-list.js'
import { type Findings, ownPath, plainText, type TenantPlace } from './edits.js'

const MAY_SET_THE_PATH = /^(?:set_config|search_path|schema)$/i
const HOLDS_NO_TABLES = words('$user pg_catalog pg_temp')

/** Extensions lie in the real `public`, so that follows the tenant's schema where it is shared. */
const forPublic = ({ schema, sharedSchemas }: TenantPlace) =>
  quoteName(schema) + (sharedSchemas.includes('public') ? ', public' : '')

/** Makes `public` mean the tenant's schema wherever a clause sets the search path, for itself or for a function. */
export function findSearchPaths(list: TokenList, clause: Span, stored: boolean, found: Findings): void {
  // The default path of a role or a database never applies to a `schema` tenant.
  if (/^alter (?:role|user|database|system)$/.test(list.phrase(clause.from, 2))) return
  const ofFunction = list.is(clause.from, 'create', 'alter')
  const checkFirst = (schemas: readonly string[]) => {
    const first = schemas.find((name) => !HOLDS_NO_TABLES.has(name))
    if (stored || ofFunction || first === undefined || first === '' || first === 'public') return
    found.problems.push(
      `It puts the schema "${first}" first in search_path, so the statements after it would act outside the tenant's schema. Take it out, and write that schema before the names that are in it.`,
    )
  }
  const restore = () =>
    found.edits.push({ ...list.range(clause), write: (place) => `set local search_path to ${ownPath(place)}` })

  for (let at = clause.from; at < clause.to; at++) {
    if (!MAY_SET_THE_PATH.test(list.name(at) ?? '')) continue
    const call = list.callAt(at)
    if (call?.name === 'set_config' && list.text(at + 2)?.toLowerCase() === 'search_path') {
      readSetConfig(list, call.args[1] ?? clause, checkFirst, found)
      continue
    }
    const isSet = list.is(at - 1, 'set', 'local', 'session') && list.word(clause.from) !== 'update'
    const isPath = list.name(at)?.toLowerCase() === 'search_path'
    if (isPath && list.word(at - 1) === 'reset' && !ofFunction) restore()
    if (!isSet || !(isPath || (list.word(at) === 'schema' && list.word(clause.from) === 'set'))) continue
    const start = isPath ? at + 2 : at + 1
    if (list.word(at + 1) === 'from') continue
    if (list.word(start) === 'default') {
      if (!ofFunction) restore()
      continue
    }
    const schemas: string[] = []
    for (let item = start; item === start || list.word(item - 1) === ','; item += 2) {
      const name = list.name(item) ?? list.text(item)
      // In a format() template, the schema is an argument, and is dealt with there.
      if (name === undefined || name === '_') break
      schemas.push(name)
      if (name !== 'public') continue
      const write = (place: TenantPlace) => (isPath ? forPublic(place) : plainText(place.schema))
      found.edits.push({ ...list.range(item), write })
      found.namesOwn = true
    }
    checkFirst(schemas)
  }
}

function readSetConfig(list: TokenList, value: Span, checkFirst: (schemas: string[]) => void, found: Findings): void {
  for (const at of list.outer(value)) {
    const text = list.text(at)
    if (text === undefined) continue
    const items = text.split(',')
    const schemas = items.map((item) => /^\s*"(.*)"\s*$/.exec(item)?.[1] ?? item.trim().toLowerCase())
    if (at === value.from) checkFirst(schemas)
    if (!schemas.includes('public')) continue
    const path = (place: TenantPlace) =>
      items.map((item, index) => (schemas[index] === 'public' ? forPublic(place) : item))
    found.edits.push({ ...list.range(at), write: (place) => plainText(path(place).join()) })
    found.namesOwn = true
  }
}
