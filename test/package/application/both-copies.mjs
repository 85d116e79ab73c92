// Makes the tenancy with one copy of the package, and takes everything else from the other.
import { createRequire } from 'node:module'
import { asFunction, asValue } from 'awilix'
import Fastify from 'fastify'

const [own, other] = process.argv
  .slice(2)
  .map((way) => (way === 'require' ? createRequire(import.meta.url) : (name) => import(name)))
const { createTenancy } = await own('fastify-tenantry')
const { tenantry, perTenant, asLogger, decorate, errorCodes, ...rest } = await other('fastify-tenantry')
const { injectAs, withOverrides, withRollback } = await other('fastify-tenantry/testing')

const services = { log: asLogger(), mark: asValue('.'), name: perTenant(asFunction(({ tenant }) => tenant.id)) }
const configureTenant = () => ({ name: decorate((name, { mark }) => name + mark) })
const tenancy = createTenancy({ config: 'tenants.json', services, configureTenant })
const app = Fastify()
await app.register(tenantry, { tenancy })
app.post('/', { config: { unitOfWork: true } }, async ({ diScope: { cradle } }) => {
  cradle.log.info('Adding a note')
  await cradle.db.$client`insert into notes (text) values (${cradle.name})`
  return (await cradle.db.execute('select text from notes')).map((row) => row.text)
})

const add = async (id) => (await injectAs(app, id, { method: 'POST', url: '/' })).json()
const added = await withRollback(tenancy, async () => [
  await add('acme'),
  await withOverrides(tenancy, { mark: asValue('!') }, () => add('globex')),
])
const isKnown = (await tenancy.run('nobody', () => {}).catch((error) => error)) instanceof errorCodes.TENANT_NOT_FOUND
await app.close()
console.log(JSON.stringify({ areTwo: rest.createTenancy !== createTenancy, added, isKnown }))
