import { expect, it } from 'vitest'
import { as, makeApp } from '../support/app.js'

it.each([
  ['/*', { '/logo.png': 'nobody', '/notes': 'acme' }],
  ['/', { '/logo.png': 'nobody', '/notes': 'nobody' }],
])('takes the tenant from the routes that exclude: [%j] covers', async (prefix, expected) => {
  const app = await makeApp({ exclude: [prefix] })
  for (const path of ['/*', '/notes']) app.get(path, (request) => request.tenant?.id ?? 'nobody')
  for (const [url, body] of Object.entries(expected)) {
    expect((await app.inject({ url, headers: as('acme') })).body).toBe(body)
  }
})
