/*
 * A wide matrix is written as `tier(sample, rest)`. `npm test` runs the sample, and `matrices.slow.test.ts` the rest.
 */
export const firstTier = (sample, _rest) => sample
export const secondTier = (_sample, rest) => rest
