import { describe } from 'vitest'
import { secondTier } from './tiers.js'
import { killedMoveMatrices } from './transfer/commands-matrices.js'
import { exactnessMatrices } from './transfer/exactness-matrices.js'
import { leftBehindMatrices } from './transfer/left-behind-matrices.js'
import { moveMatrices } from './transfer/move-matrices.js'
import { rivalMatrices } from './transfer/rivals-matrices.js'

describe('the rest of the matrices', { timeout: 120_000 }, () => {
  moveMatrices(secondTier)
  leftBehindMatrices(secondTier)
  rivalMatrices(secondTier)
  killedMoveMatrices(secondTier)
  exactnessMatrices(secondTier)
})
