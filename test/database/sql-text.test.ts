import fc from 'fast-check'
import { expect, it } from 'vitest'
import { splitStatements } from '../../src/database/sql-text.js'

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
const statement = fc.array(piece).map((pieces) => `select ${pieces.join(' ')}`)

it('splits a script at the semicolons between its statements, and at no others', () => {
  const property = fc.property(fc.array(statement), (statements) => {
    expect(splitStatements(statements.join(';')).map((part) => part.text)).toEqual(statements)
  })
  fc.assert(property, { seed: 4, numRuns: 300 })
})

it.each(["'", "e'", '"', '$a$', '/*'])('takes all that follows an unclosed %s as one statement', (opening) => {
  expect(splitStatements(`select ${opening}${'; a'.repeat(100_000)}`)).toHaveLength(1)
})
