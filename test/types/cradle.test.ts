import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { expect, it } from 'vitest'

const here = (path) => fileURLToPath(new URL(path, import.meta.url))

it.each([
  ['services that name it in their parameters', 'tsconfig.annotations.json'],
  ['awilix 14', 'tsconfig.json'],
  ['awilix 12', 'tsconfig.awilix-12.json'],
])('types the cradle for %s, and refuses each line that is marked', { timeout: 120_000 }, (_version, project) => {
  const tsc = here('../../node_modules/.bin/tsc')
  const { stdout, status } = spawnSync(tsc, ['-p', here(project)], { encoding: 'utf8' })
  expect([stdout, status]).toEqual(['', 0])
})
