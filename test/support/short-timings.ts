import { timings } from '../../src/timings.js'

export const REAL_TIMINGS = structuredClone(timings)

/**
 * Only pauses and polls are shortened. A deadline stays as it is, since a busy machine would miss a shorter one: a test
 * that waits for a deadline to pass shortens that one itself, with `useTimings`.
 */
export const SHORT_TIMINGS = {
  ...REAL_TIMINGS,
  fencePollMs: 20,
  localHoldNoticeMs: 100,
  holdFinishingMs: 50,
  catalogPollMs: 100,
  filePollMs: 40,
  fileHoldsPollMs: 40,
  migrationStepPollMs: 40,
}
