import { createRequire } from 'node:module'
import { expect, it } from 'vitest'
import { ddl } from '../fixtures.js'
import * as schema from '../schema.js'

it('has drizzle-kit write the tenant column and its policy as schema.sql has them', async () => {
  const kit = createRequire(import.meta.url)('drizzle-kit/api')
  const statements = await kit.generateMigration(kit.generateDrizzleJson({}), kit.generateDrizzleJson(schema))
  expect(`${statements.join('\n').replaceAll('"public".', '')}\n`).toBe(await ddl())
})
