import './use-drizzle-1.js'
import { describe, vi } from 'vitest'
import { testStreams } from './streams.js'

vi.mock('drizzle-orm/node-postgres', () => import('drizzle-orm-1/node-postgres'))

describe('drizzle 1.0', async () => void (await import('./node-postgres.test.js')))
describe('a stream of db.$client on drizzle 1.0', () => testStreams('schema'))
