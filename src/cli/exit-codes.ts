export const EXIT = { ok: 0, failed: 1, usage: 2, config: 3, notFound: 4 } as const

export class UsageError extends Error {
  readonly code = 'USAGE'
}
