// Runs before each test file. The files of a worker share their modules, so what one of them changes is put back.
import { afterAll, vi } from 'vitest'
import { timings } from '../../src/timings.js'
import { SHORT_TIMINGS } from './short-timings.js'

Object.assign(timings, SHORT_TIMINGS)

afterAll(() => {
  vi.useRealTimers().restoreAllMocks().unstubAllEnvs().unstubAllGlobals()
})
