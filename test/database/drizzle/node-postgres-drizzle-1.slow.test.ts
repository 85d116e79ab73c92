import './use-drizzle-1.js'
import { describe, vi } from 'vitest'

vi.mock('drizzle-orm/node-postgres', () => import('drizzle-orm-1/node-postgres'))

describe('drizzle 1.0', async () => void (await import('./node-postgres.test.js')))
