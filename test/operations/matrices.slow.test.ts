import { describe } from 'vitest'
import { secondTier } from './tiers.js'
import { killedMoveMatrices } from './transfer/commands-matrices.js'
import { exactnessMatrices } from './transfer/exactness-matrices.js'
import { leftBehindMatrices } from './transfer/left-behind-matrices.js'
import { moveMatrices } from './transfer/move-matrices.js'
import { raceMatrices } from './transfer/races-matrices.js'
import { restoreMatrices } from './transfer/restore-matrices.js'
import { rivalMatrices } from './transfer/rivals-matrices.js'

describe('the rest of the matrices', { timeout: 120_000 }, () => {
  moveMatrices(secondTier)
  leftBehindMatrices(secondTier)
  raceMatrices(secondTier)
  restoreMatrices(secondTier)
  rivalMatrices(secondTier)
  killedMoveMatrices(secondTier)
  exactnessMatrices(secondTier)
})
