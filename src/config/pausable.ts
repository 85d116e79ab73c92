import { setImmediate } from 'node:timers/promises'

/** Long work that yields wherever it may be paused. */
export type Pausable<Result> = Generator<void, Result, void>

const SLICE_MS = 5

export function runAtOnce<Result>(work: Pausable<Result>): Result {
  for (;;) {
    const step = work.next()
    if (step.done) return step.value
  }
}

/** Lets the event loop turn every few milliseconds, so that requests are served meanwhile. */
export async function runInSlices<Result>(work: Pausable<Result>): Promise<Result> {
  for (let pauseAt = performance.now() + SLICE_MS; ; ) {
    const step = work.next()
    if (step.done) return step.value
    if (performance.now() < pauseAt) continue
    await setImmediate()
    pauseAt = performance.now() + SLICE_MS
  }
}
