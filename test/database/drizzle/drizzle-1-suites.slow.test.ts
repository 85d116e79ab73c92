import './use-drizzle-1.js'
import { describe, expect, it } from 'vitest'
import { isDrizzle1 } from '../schema.js'

const suites = import.meta.glob([
  '../conformance.test.ts',
  '../statements/{differential,newer-types,raw-sql,statements}.test.ts',
  '../unit-of-work/{rollback,savepoints,unit-of-work}.test.ts',
])

it('runs the eight suites of the data layer on drizzle 1.0', () => {
  expect([isDrizzle1, Object.keys(suites).length]).toEqual([true, 8])
})

for (const [path, load] of Object.entries(suites)) describe(`drizzle 1.0: ${path}`, async () => void (await load()))
