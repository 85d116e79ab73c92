import { readFileSync } from 'node:fs'
import { errorCodes } from 'fastify-tenantry'
import { expect, it } from 'vitest'
import { quote } from '../src/errors.js'

it('documents every code, with its status', () => {
  const page = readFileSync(new URL('../docs/errors.md', import.meta.url), 'utf8')
  const documented = [...page.matchAll(/^\| `(\w+)` \| (\d+) /gm)].map(([, code, status]) => `${code} ${status}`)
  const actual = Object.values(errorCodes).map(
    (ErrorClass) => `${new ErrorClass().code} ${new ErrorClass().statusCode}`,
  )
  expect(documented.sort()).toEqual(actual.sort())
})

it('keeps text from outside short, and inert on a terminal', () => {
  expect(quote('a\u001b[2J\u009b\u202e\n')).toBe('"a\\u001b[2J\\u{9b}\\u{202e}\\n"')
  expect(quote('x'.repeat(1000), 3)).toBe('"xxx…"')
})
