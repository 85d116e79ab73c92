// A test file that imports this first runs on drizzle 1.0, and so does the source that it loads.
import { vi } from 'vitest'

vi.mock('drizzle-orm', () => import('drizzle-orm-1'))
vi.mock('drizzle-orm/pg-core', () => import('drizzle-orm-1/pg-core'))
vi.mock('drizzle-orm/postgres-js', () => import('drizzle-orm-1/postgres-js'))
vi.mock('drizzle-orm/version', () => import('drizzle-orm-1/version'))
