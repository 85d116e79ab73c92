import { setTimeout as sleep } from 'node:timers/promises'

/**
 * The one deadline. Gives what `work` gives, or what `whenLate` gives or throws once `ms` have passed. A later rejection
 * of `work` is dropped. To cancel the work and go on waiting for it, let `whenLate` return it.
 */
export function within<T, Late = never>(
  ms: number,
  work: T | PromiseLike<T>,
  whenLate: () => Late | PromiseLike<Late>,
): Promise<T | Late> {
  return new Promise((resolve, reject) => {
    let isSettled = false
    const expire = () => isSettled || resolve(new Promise<Late>((late) => late(whenLate())))
    // Timers run before sockets are read, so after a stall of this process the answer may be there already.
    const timer = setTimeout(() => setImmediate(expire), Math.max(ms, 0))
    Promise.resolve(work)
      .finally(() => {
        isSettled = true
        clearTimeout(timer)
      })
      .then(resolve, reject)
  })
}

/** Tells whether `work` settled within `ms`, and passes on no rejection. */
export function settlesWithin(work: unknown, ms: number): Promise<boolean> {
  const settled = () => true
  return within(ms, Promise.resolve(work).then(settled, settled), () => false)
}

export interface BackOff {
  readonly firstMs: number
  readonly longestMs: number
}

/** The one back-off: the pause after `failures` in a row. It doubles, and is spread so that two callers fall out of step. */
export function backOffMs({ firstMs, longestMs }: BackOff, failures: number): number {
  return Math.min(firstMs * 2 ** (failures - 1), longestMs) * (0.5 + Math.random() / 2)
}

interface RetryPolicy {
  readonly backOff: BackOff
  /** Whether another try is worth it. `elapsedMs` counts from the first failure. It may throw a better error. */
  again(error: unknown, failures: number, elapsedMs: number): boolean
  readonly signal?: AbortSignal | undefined
}

/** Runs `attempt` until it succeeds, or until `again` says no to its error, which is then thrown. */
export async function retrying<T>(attempt: () => Promise<T>, { backOff, again, signal }: RetryPolicy): Promise<T> {
  let firstFailure: number | undefined
  for (let failures = 1; ; failures++) {
    try {
      return await attempt()
    } catch (error) {
      firstFailure ??= performance.now()
      if (!again(error, failures, performance.now() - firstFailure)) throw error
      await unlessAborted(sleep(backOffMs(backOff, failures)), signal)
    }
  }
}

/** Calls `fn`, which must not reject, for each item, at most `concurrency` at a time. */
export async function inParallel<T>(
  items: Iterable<T>,
  concurrency: number,
  fn: (item: T) => Promise<void>,
): Promise<void> {
  const all = [...items]
  const queue = all.values()
  const work = async () => {
    for (const item of queue) await fn(item)
  }
  await Promise.all(Array.from({ length: Math.min(concurrency, all.length) }, work))
}

/** Waits for `work`, unless the signal aborts first. Then it calls `cancel`, and does not wait for that either. */
export function unlessAborted<T>(
  work: PromiseLike<T>,
  signal: AbortSignal | undefined,
  cancel?: () => Promise<unknown>,
): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    const abort = () => {
      cancel?.().catch(() => {})
      reject(signal?.reason)
    }
    if (signal?.aborted) abort()
    else signal?.addEventListener('abort', abort)
    work.then(resolve, reject).then(() => signal?.removeEventListener('abort', abort))
  })
}

/** Runs tasks one at a time, in order, whether or not the earlier ones fail. No task starts before `run` returns. */
export class SerialQueue {
  #tail: Promise<unknown> = Promise.resolve()

  run<T>(task: () => T | Promise<T>): Promise<T> {
    const result = this.#tail.then(task)
    // Keeps neither the result nor the error alive.
    this.#tail = result.then(ignore, ignore)
    return result
  }

  async idle(): Promise<void> {
    await this.#tail
  }
}

function ignore(): void {}
