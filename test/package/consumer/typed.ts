import { asValue } from 'awilix'
import { createTenancy } from 'fastify-tenantry'

const tenancy = createTenancy({ config: 'tenants.json', services: { answer: asValue(42) } })

export const answer: number = await tenancy.run('acme', (scope) => scope.cradle.answer)
// @ts-expect-error A misspelt service must not compile, which it would if the declarations fell back to `any`.
await tenancy.run('acme', (scope) => scope.cradle.anwser)
