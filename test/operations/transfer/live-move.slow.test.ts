import { it, vi } from 'vitest'
import { moveUnderRandomWriters } from './random-writers.js'

vi.setConfig({ testTimeout: 300_000 })

/** Each of the nine pairs comes once. */
const EVERY_PAIR = 'database database schema schema row row database row schema database'.split(' ')

it.each((process.env.MOVE_SEEDS ?? '1').split(','))(
  'holds what the same transactions leave with no move, after a move between each pair of isolations (seed %s)',
  (seed) => moveUnderRandomWriters(seed, EVERY_PAIR),
)
