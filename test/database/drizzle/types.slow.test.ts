import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { expect, it } from 'vitest'

const here = (path) => fileURLToPath(new URL(path, import.meta.url))

it.each([
  ['0.45', 'tsconfig.json'],
  ['1.0', 'tsconfig.drizzle-1.json'],
])("types $client and node-postgres's results on drizzle %s", { timeout: 120_000 }, (_version, project) => {
  const tsc = here('../../../node_modules/.bin/tsc')
  const { stdout, status } = spawnSync(tsc, ['-p', here(`types/${project}`)], { encoding: 'utf8' })
  expect([stdout, status]).toEqual(['', 0])
})
