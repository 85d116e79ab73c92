import { vi } from 'vitest'
import { describeContainers } from './every-suite.js'

vi.mock('awilix', () => import('awilix-13'))

await describeContainers(13)
