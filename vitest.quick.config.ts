import { defineConfig } from 'vitest/config'
import full from './vitest.config.js'

/** For the edit loop: the suites that start no process and no server of their own, and wait for no timeout. */
export default defineConfig({
  ...full,
  test: {
    ...full.test,
    include: [
      'test/*.test.ts',
      'test/{config,sql,containers,http,testing}/**/*.test.ts',
      'test/database/{drizzle,unit-of-work}/**/*.test.ts',
      'test/database/statements/raw-sql.test.ts',
      'test/operations/migrations/rewriter.test.ts',
      'test/tenants/every-store.test.ts',
    ],
    exclude: ['**/awilix-*.test.ts', '**/drizzle-1*.test.ts', 'test/http/shutdown.test.ts'],
    // Loading drizzle and Fastify again for each file would take longer than the tests do.
    isolate: false,
  },
})
