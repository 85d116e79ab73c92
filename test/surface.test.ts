import * as main from 'fastify-tenantry'
import * as testing from 'fastify-tenantry/testing'
import { expect, it } from 'vitest'

it('exports what users rely on, and no more', () => {
  expect(Object.keys(main).sort().join(' ')).toBe(
    'addToCollection asCollection asLogger bySetting createTenancy decorate default errorCodes fromRequest intercept ' +
      'perTenant tenantId tenantPolicy tenantry',
  )
  expect(Object.keys(testing).sort().join(' ')).toBe('createTestTenancy injectAs withOverrides withRollback')
})
