import { onTestFinished } from 'vitest'
import { timings } from '../../src/timings.js'
import { REAL_TIMINGS } from './short-timings.js'

/** Gives some timings other values until the test ends. Call it before the test makes its tenancy. */
export function useTimings(values: Partial<typeof timings>) {
  const unknown = Object.keys(values).filter((name) => !(name in timings))
  if (unknown.length > 0) throw new Error(`src/timings.ts has no ${unknown.join(', ')}.`)
  const before = { ...timings }
  Object.assign(timings, values)
  onTestFinished(() => void Object.assign(timings, before))
}

/** The timings that users get, until the test ends. */
export const useRealTimings = () => useTimings(REAL_TIMINGS)
