export const EXIT = { ok: 0, failed: 1, usage: 2, config: 3, notFound: 4, notRunnable: 127 } as const

export class UsageError extends Error {
  readonly code = 'USAGE'
}

/** The program that `exec` was given can't be started. */
export class NotRunnable extends Error {
  readonly code = 'NOT_RUNNABLE'
}
