import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { expect, it } from 'vitest'

const here = (path) => fileURLToPath(new URL(path, import.meta.url))

it('types the cradle as cradle.ts expects, and refuses each line that it marks', { timeout: 120_000 }, () => {
  const { stdout, status } = spawnSync(here('../../node_modules/.bin/tsc'), ['-p', here('.')], { encoding: 'utf8' })
  expect([stdout, status]).toEqual(['', 0])
})
