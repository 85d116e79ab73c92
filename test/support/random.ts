import { createHash } from 'node:crypto'

/** Numbers in [0, 1) that depend on `seed` alone. */
export function seededRandom(...seed: (string | number)[]) {
  let state = createHash('sha256').update(seed.join('/')).digest().readUInt32LE() || 1
  const next = () => {
    state ^= state << 13
    state ^= state >>> 17
    state ^= state << 5
    return (state >>> 0) / 2 ** 32
  }
  const below = (limit: number) => Math.floor(next() * limit)
  return { next, below, pick: <T>(items: readonly T[]) => items[below(items.length)] as T }
}
