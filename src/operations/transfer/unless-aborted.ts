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
