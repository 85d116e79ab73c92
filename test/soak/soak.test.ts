import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, it, onTestFinished } from 'vitest'
import { breakages, brokenCopy } from './breakages.js'
import { soak } from './soak.js'

it('lets nothing cross, get lost or leak while everything around it fails', { timeout: 360_000 }, async () => {
  const { findings, faults, outcomes, acknowledged } = await soak({ requests: 1500, clients: 24, seed: 1, minutes: 3 })

  expect(findings).toEqual({})
  expect(Object.keys(faults)).toHaveLength(11)
  expect(outcomes.left).toBeGreaterThan(0)
  expect(acknowledged).toBeGreaterThan(50)
})

it.each(Object.keys(breakages))('still finds the code that `npm run soak -- --break %s` breaks', (name) => {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-breakage-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  expect(() => brokenCopy(folder, name)).not.toThrow()
})
