import fc from 'fast-check'
import { expect, it } from 'vitest'
import { escapeVariables } from '../../src/config/checks/variables.js'
import { editJsonc } from '../../src/config/jsonc/edit-jsonc.js'
import { decode, encode } from '../../src/config/jsonc/encoding.js'
import { parseJsonc } from '../../src/config/jsonc/parse-jsonc.js'
import { check, defaults, recordsOf } from './fixtures.js'

const seeded = { seed: 3, numRuns: 150 }
const json = fc.jsonValue({ maxDepth: 2 }).map((value) => JSON.parse(JSON.stringify(value).replaceAll('$', 'S')))
const tenant = fc.record(
  {
    id: fc.stringMatching(/^t[a-z0-9_-]{0,8}$/),
    name: fc.string({ unit: 'grapheme' }).map(escapeVariables),
    status: fc.constantFrom('active', 'suspended'),
    isolation: fc.constantFrom('database', 'schema', 'row'),
    settings: fc.dictionary(fc.constantFrom('a', 'b', '__proto__', 'constructor'), json),
  },
  { requiredKeys: ['id'] },
)
const config = fc
  .uniqueArray(tenant, { selector: ({ id }) => id, maxLength: 4 })
  .map((tenants) => ({ defaults, tenants }))
const style = fc.infiniteStream(fc.nat(7))

/** JSON as people write it, with numbered comments. */
function write(value, choices) {
  let comments = 0
  const pick = () => choices.next().value
  const gap = () => ['', ' ', '\n  ', '\r\n\t', ` /* #${++comments}#, ] */ `, ` // #${comments}#, "}\n`][pick()] ?? ''
  const list = (items) =>
    items.map((item) => gap() + item + gap()).join(',') + (items.length && pick() < 3 ? ',' : '') + gap()
  const walk = (node) => {
    if (typeof node !== 'object' || node === null) return JSON.stringify(node)
    if (Array.isArray(node)) return `[${list(node.map(walk))}]`
    return `{${list(Object.entries(node).map(([key, item]) => `${JSON.stringify(key)}${gap()}:${gap()}${walk(item)}`))}}`
  }
  return gap() + walk(value) + gap()
}

it('reads a file the same in every layout and encoding', () => {
  const encoding = fc.record({ name: fc.constantFrom('utf-8', 'utf-16le', 'utf-16be'), bom: fc.boolean() })
  fc.assert(
    fc.property(config, style, encoding, (config, style, encoding) => {
      const decoded = decode(encode(write(config, style), encoding))
      expect(decoded.encoding).toEqual(encoding)
      expect(JSON.stringify(recordsOf(decoded.text))).toBe(JSON.stringify(recordsOf(config)))
    }),
    seeded,
  )
})

it('answers any damage with a result, or with CONFIG_INVALID, lines and no password', () => {
  const insertion = fc.constantFrom(
    '',
    '"',
    ',',
    ':',
    '{',
    '}',
    '[',
    ']',
    '\\',
    '\n',
    '/*',
    '${',
    '@',
    '/',
    '?',
    ' ',
    'null',
    '":"',
  )
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(3), insertion), { minLength: 1, maxLength: 2 })
  fc.assert(
    fc.property(config, damage, (config, damage) => {
      let text = JSON.stringify(config, null, 1)
      for (const [at, cut, add] of damage)
        text = text.slice(0, at % text.length) + add + text.slice((at % text.length) + cut)
      try {
        check(text)
      } catch (error) {
        expect(error.code).toBe('CONFIG_INVALID')
        expect(error.message).not.toContain('s3cr3t')
        for (const { line } of error.problems) expect(line).toBeLessThanOrEqual(text.split('\n').length)
      }
    }),
    { ...seeded, numRuns: 1000 },
  )
})

it('gives back any text that was escaped', () => {
  fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom('$', '{', '}', '${', 'HOME', ':-') }), (text) => {
      const [record] = recordsOf({ defaults, tenants: [{ id: 'a', settings: { text: escapeVariables(text) } }] })
      expect(record.settings.text).toBe(text)
    }),
    seeded,
  )
})

it('edits one value, and keeps every comment that is not inside it', () => {
  const flat = fc.oneof(fc.array(fc.nat(), { maxLength: 3 }), fc.dictionary(fc.constantFrom('0', '1', '2'), fc.nat()))
  fc.assert(
    fc.property(
      flat,
      style,
      fc.nat(3),
      fc.option(json, { nil: undefined, freq: 2 }),
      (before, style, position, value) => {
        const step = Array.isArray(before) ? Math.min(position, before.length) : String(position)
        const expected = JSON.parse(JSON.stringify(before))
        if (value !== undefined) expected[step] = value
        else if (Array.isArray(expected)) expected.splice(step, 1)
        else delete expected[step]

        const text = write({ outer: before, next: 1 }, style)
        const edited = editJsonc(text, ['outer', step], value)
        expect(JSON.stringify(parseJsonc(edited, []))).toBe(JSON.stringify({ outer: expected, next: 1 }))
        const lost = (text.match(/#\d+#/g) ?? []).filter((comment) => !edited.includes(comment))
        // Two can stand between a key and its value.
        expect(lost.length).toBeLessThanOrEqual(value === undefined && !Array.isArray(before) ? 2 : 0)
      },
    ),
    { ...seeded, numRuns: 1000 },
  )
})
