import { defineConfig } from 'vitest/config'
import full from './vitest.config.js'

/** For the edit loop: the suites that start no process or server of their own, less the slowest of them. */
export default defineConfig({
  ...full,
  test: {
    ...full.test,
    include: [
      'test/*.test.ts',
      'test/{config,sql,containers,http,testing}/**/*.test.ts',
      'test/database/{drizzle,unit-of-work}/**/*.test.ts',
      'test/database/statements/raw-sql.test.ts',
      'test/operations/schema-rewriter/rewriter.test.ts',
      'test/stores/every-store.test.ts',
    ],
    exclude: [
      '**/{awilix-*,drizzle-1*,plain-drizzle}.test.ts',
      '**/{*.property,properties}.test.ts',
      'test/http/{shutdown,live-changes}.test.ts',
    ],
    // vitest leaves one core free by default, which on two cores is half of them.
    maxWorkers: '100%',
    // Loading drizzle and Fastify again for each file would take longer than the tests do.
    isolate: false,
  },
})
