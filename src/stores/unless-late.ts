/** What `promise` gives, or `undefined` if it is still pending after `ms`. A later rejection is dropped. */
export function unlessLate<T>(promise: Promise<T>, ms: number): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    // Timers run before sockets are read, so after a stall of this process the answer may be there already.
    const timer = setTimeout(() => setImmediate(resolve, undefined), ms).unref()
    promise.then(resolve, reject).finally(() => clearTimeout(timer))
  })
}
