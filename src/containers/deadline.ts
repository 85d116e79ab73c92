/** What each stage of disposal still gets when the drain deadline has passed. */
export const AFTER_DEADLINE_MS = 1000

/** Waits for `promise`, but no longer than `ms`. Tells whether it settled in time, and passes on no rejection. */
export function settlesWithin(promise: unknown, ms: number): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, Math.max(ms, 0), false)
    const settled = () => {
      clearTimeout(timer)
      resolve(true)
    }
    Promise.resolve(promise).then(settled, settled)
  })
}
