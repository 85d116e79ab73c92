import { firstTier } from '../tiers.js'
import { exactnessMatrices } from './exactness-matrices.js'

exactnessMatrices(firstTier)
