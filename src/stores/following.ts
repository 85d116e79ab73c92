import type { SerialQueue } from '../async.js'

/** Calls `step`, which must not reject, `ms` after each call has ended. Gives the function that stops that. */
export function poll(ms: number, step: () => Promise<unknown>): () => void {
  let isStopped = false
  const timer = setTimeout(() => step().then(() => isStopped || timer.refresh()), ms).unref()
  return () => {
    isStopped = true
    clearTimeout(timer)
  }
}

/** Gives a function that queues `read`. Callers share a read that has not started, and so is no older than their call. */
export function sharedRead<T>(queue: SerialQueue, read: () => Promise<T>): () => Promise<T> {
  let next: Promise<T> | undefined
  return () => {
    next ??= queue.run(() => {
      next = undefined
      return read()
    })
    return next
  }
}
