import { TokenList, unlessUnclosed, words } from '../sql/token-list.js'

/** The words before a parenthesis that are SQL's own, or that name a built-in function with no effect. */
const HARMLESS =
  words(`select from join lateral on using where and or not in any all some exists as by having limit offset union intersect
  except distinct values over filter group within window case when then else between like ilike is materialized array row
  cast coalesce nullif greatest least extract numeric decimal varchar char timestamp timestamptz time
  count sum avg min max bool_and bool_or array_agg string_agg row_number rank dense_rank lag lead
  json_agg jsonb_agg json_build_array jsonb_build_array json_build_object jsonb_build_object to_json to_jsonb row_to_json
  lower upper length trim concat substring replace abs round floor ceil now date_trunc to_char unnest generate_series
  to_tsvector to_tsquery plainto_tsquery websearch_to_tsquery ts_rank current_database current_setting`)
const LOCKS_OR_WRITES = words('insert update delete merge share into')

/**
 * Whether a query leaves nothing behind in its transaction: no lock, no setting and no write. Any function that is not
 * known could take a lock, so it counts against the query.
 */
export function isPlainRead(text: string): boolean {
  const list = unlessUnclosed(
    () => TokenList.of(text),
    () => undefined,
  )
  return list !== undefined && !list.some(list.all, (at) => mayLeaveSomething(list, at))
}

function mayLeaveSomething(list: TokenList, at: number): boolean {
  if (LOCKS_OR_WRITES.has(list.word(at))) return true
  const name = list.name(at)
  return name !== undefined && list.word(at + 1) === '(' && (!HARMLESS.has(name) || list.word(at - 1) === '.')
}
