import fc from 'fast-check'
import { expect, it } from 'vitest'
import { UnclosedError } from '../../src/sql/lexer.js'
import { splitStatements } from '../../src/sql/split.js'

const noise = fc.string({ unit: fc.constantFrom(';', "'", '"', '\\', '$$', '--', '(', 'commit', ' ', 'é') })
const piece = fc.oneof(
  noise.map((text) => `'${text.replaceAll("'", "''")}'`),
  noise.map((text) => `E'${text.replace(/['\\]/g, '\\$&')}'`),
  noise.map((text) => `"${text.replaceAll('"', '""')}"`),
  noise.map((text) => `$tag$${text} $tag$`),
  noise.map((text) => `/* /* ${text} */ ${text} */`),
  noise.map((text) => `-- ${text}\n`),
  fc.constantFrom('a$b$', '$1', '(a; b)', 'type'),
)
const statement = fc.array(piece).map((pieces) => `select ${pieces.join(', ')}`)
const valuesOf = (text, options) => splitStatements(text, options).map((tokens) => tokens.map(({ value }) => value))

it('splits a script at the semicolons between its statements, and at no others', () => {
  const property = fc.property(fc.array(statement), (statements) => {
    expect(valuesOf(statements.join(';'))).toEqual(statements.map((text) => valuesOf(text)[0]))
    for (const text of statements) expect(valuesOf(text)).toHaveLength(1)
  })
  fc.assert(property, { seed: 4, numRuns: 300 })
})

it.each(["'", "e'", '"', '$a$', '/*'])('finds no statement after an unclosed %s', (opening) => {
  expect(() => splitStatements(`select ${opening}${'; a'.repeat(100_000)}`)).toThrow(UnclosedError)
})

it('takes BEGIN ATOMIC for a body only in a CREATE statement', () => {
  expect(valuesOf('select begin atomic from t; commit')).toHaveLength(2)
  expect(valuesOf('create function f() returns int begin atomic select 1; end; commit')).toHaveLength(2)
})

it("reads drizzle-kit's breakpoint as a comment when asked to", () => {
  const text = 'select a --> statement-breakpoint b\nfrom t'
  expect(valuesOf(text)).toHaveLength(2)
  expect(valuesOf(text, { breakpoints: false })).toEqual([['select', 'a', 'from', 't']])
})
