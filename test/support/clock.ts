import { onTestFinished, vi } from 'vitest'

/**
 * A clock that runs as usual, and that the test can put forward. So a test gives a deadline that no busy machine misses,
 * waits for the moment that it wants, and then skips past the deadline. Call it before the test makes its tenancy.
 */
export function useClock() {
  vi.useFakeTimers({
    toFake: ['setTimeout', 'clearTimeout', 'performance'],
    shouldAdvanceTime: true,
    advanceTimeDelta: 2,
  })
  onTestFinished(() => void vi.useRealTimers())
  return { skip: (ms: number) => void vi.advanceTimersByTime(ms) }
}

/** The same for pauses that the package measures and sets no timer for. This clock moves only when the test says so. */
export function useStoppedClock() {
  vi.useFakeTimers({ toFake: ['performance'] })
  onTestFinished(() => void vi.useRealTimers())
  return { skip: (ms: number) => void vi.advanceTimersByTime(ms) }
}
