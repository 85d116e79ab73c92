import { vi } from 'vitest'

/** Tries `check` until it passes. vitest's own limit of one second is too short for a busy machine. */
export const until = (check) => vi.waitFor(check, { timeout: 15_000, interval: 10 })
