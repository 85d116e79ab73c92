import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { expect, it } from 'vitest'

const here = (path) => fileURLToPath(new URL(path, import.meta.url))

it.each([
  ['0.45', 'tsconfig.json'],
  ['1.0', 'tsconfig.drizzle-1.json'],
])("types $client and node-postgres's results on drizzle %s", { timeout: 120_000 }, (_version, project) => {
  const tsc = here('../../../node_modules/.bin/tsc')
  const { stdout, error } = spawnSync(tsc, ['-p', here(`types/${project}`)], { encoding: 'utf8' })
  // Only the published types must suit both versions, and not the code behind them.
  const problems = stdout.split('\n').filter((line) => /^(?:error|\S*(?:both|types)\.ts\(|\S*\.json\()/.test(line))
  expect([error, problems]).toEqual([undefined, []])
})
