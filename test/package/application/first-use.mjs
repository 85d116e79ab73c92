// Serves two tenants and then asks for an operation. Prints whether V8 had the code of the operations after each step.
import { Session } from 'node:inspector'
import { createRequire } from 'node:module'

const load = process.argv[2] === 'require' ? createRequire(import.meta.url) : (name) => import(name)
const { default: Fastify } = await load('fastify')
const { tenantry, createTenancy, errorCodes } = await load('fastify-tenantry')
const { injectAs } = await load('fastify-tenantry/testing')

function hasOperations() {
  const [session, scripts] = [new Session(), []]
  session.connect()
  session.on('Debugger.scriptParsed', ({ params }) => scripts.push(params))
  session.post('Debugger.enable')
  let isFound = false
  for (const { scriptId } of scripts.filter(({ url }) => url.includes('/node_modules/fastify-tenantry/'))) {
    session.post('Debugger.searchInContent', { scriptId, query: 'function createOperations(' }, (_, { result }) => {
      isFound ||= result.length > 0
    })
  }
  session.disconnect()
  return isFound
}

const tenancy = createTenancy({ config: 'tenants.json' })
const app = Fastify()
await app.register(tenantry, { tenancy })
app.get('/', async ({ diScope }) => {
  const [{ id }] = await diScope.cradle.db.execute("select current_setting('tenantry.tenant_id') as id")
  return id
})
const answers = []
for (const id of ['acme', 'globex']) answers.push((await injectAs(app, id, { url: '/' })).body)
const afterServing = hasOperations()

const error = await tenancy.tenants.clone('nobody', { id: 'copy' }).catch((error) => error)
await app.close()
console.log(
  JSON.stringify({
    answers,
    hasOperations: { afterServing, afterFirstUse: hasOperations() },
    refusal: { isKnown: error instanceof errorCodes.TENANT_NOT_FOUND, frame: error.stack.split('\n')[1] },
  }),
)
