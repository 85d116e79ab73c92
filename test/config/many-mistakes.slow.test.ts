import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, expect, it } from 'vitest'
import { useTenantry } from '../cli/tenantry.js'
import { defaults } from './fixtures.js'

const { json } = useTenantry()
const folder = mkdtempSync(join(tmpdir(), 'tenantry-mistakes-'))
afterAll(() => rmSync(folder, { recursive: true }))

/** As many entries as fill 2 MB. */
const many = (entry) => Array.from({ length: 2e6 / (entry(99_999).length + 1) }, (_, i) => entry(i)).join()
const tenant = (keys) => `"tenants": [{ "id": "a", ${keys} }]`

it.each([
  ['hosts of the wrong type', () => tenant(`"hosts": [${many(() => '1')}]`)],
  ['hosts that are no names', () => tenant(`"hosts": [${many(() => '""')}]`)],
  ['unknown keys', () => tenant(many((i) => `"${i}":1`))],
  ['repeated keys', () => tenant(many(() => '"":1'))],
  ['variables', () => tenant(`"name": "${many(() => '${')}"`)],
  ['tenants', () => `"tenants": [${many(() => '{"a":1,"b":1,"c":1,"d":1}')}]`],
])('gives the first problems of 2 MB of %s, within a small heap', { timeout: 60_000 }, async (_, rest) => {
  writeFileSync(join(folder, 'tenants.json'), `{ "defaults": ${JSON.stringify(defaults)}, ${rest()} }`)
  const { code, error } = await json({ folder }, ['list'], { NODE_OPTIONS: '--max-old-space-size=256' })
  expect(code).toBe(3)
  expect(error.message).toContain('has more than 100 problems')
  expect(error.message.split('\n')).toHaveLength(102)
})
