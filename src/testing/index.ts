export { injectAs } from './inject.js'
export { withOverrides } from './overrides.js'
export { withRollback } from './rollback.js'
export { createTestTenancy } from './tenancy.js'
