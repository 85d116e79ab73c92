import { expect, it } from 'vitest'
import { splitBlock } from '../../src/database/statements/guards/reading.js'
import { blankQuotes, TokenList } from '../../src/sql/token-list.js'

it.each([
  [`a "b ""on"" c" on 'it''s' on`, 'a ____________ on _______ on'],
  [String.raw`E'\' on' on $x$ "on $x$`, '________ on ___________'],
  [`"it's" on '"' -- it's`, `______ on ___ -- it's`],
])('blanks the quotes of %s, and moves nothing', (sql, blanked) => {
  expect(blankQuotes(sql)).toBe(blanked)
})

it.each(['f(a, g(b, c), d[1, 2]) + 1', 'f(a, g(b, c), d[1, 2]'])('gives the arguments of %s', (sql) => {
  const list = TokenList.of(sql)
  expect(list.callAt(0).args.map((span) => list.writtenIn(sql, span))).toEqual(['a', 'g(b, c)', 'd[1, 2]'])
})

it("gives a block's statements without its declarations and assignments", () => {
  const sql = 'declare reset int; begin loop listen a; reset := case when b then 1 end; end loop; end'
  expect(splitBlock(TokenList.of(sql)).map((list) => list.writtenIn(sql))).toEqual(['listen a', 'end', 'end'])
})
