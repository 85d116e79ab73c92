import { vi } from 'vitest'
import { describeContainers } from './every-suite.js'

vi.mock('awilix', () => import('awilix-12'))

await describeContainers(12)
