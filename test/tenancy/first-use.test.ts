import { readdirSync, readFileSync } from 'node:fs'
import { expect, it } from 'vitest'
import { createTestTenancy } from '../../src/testing/index.js'

it('imports no value from operations/ in what a serving process loads', () => {
  const source = new URL('../../src/', import.meta.url)
  const served = readdirSync(source, { recursive: true }).filter((path) =>
    /^(tenancy|http|testing|index)\b.*ts$/.test(path),
  )
  const isEager = (path) =>
    /^(im|ex)port (?!type )[^']*'[./]+operations\//m.test(readFileSync(new URL(path, source), 'utf8'))
  expect(served).toContain('tenancy/runtime.ts')
  expect(served.filter(isEager)).toEqual([])
})

it('starts no operation in a tenancy that closed while the operations were loading', async () => {
  const tenancy = createTestTenancy({ tenants: ['acme'] })
  await tenancy.start()
  const updating = tenancy.tenants.update('acme', { name: 'Acme' })
  await Promise.all([expect(updating).rejects.toThrow('The tenancy is closed'), tenancy.close()])
})
