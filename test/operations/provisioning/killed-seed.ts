// Creates a tenant, and dies in its seed or right after the seed has committed.
import { sql } from 'drizzle-orm'
import { createTenancy } from 'fastify-tenantry'

const [config, tenant, when] = process.argv.slice(2)
const die = () => process.kill(process.pid, 'SIGKILL')

await createTenancy({ config }).tenants.create(JSON.parse(tenant), {
  async seed({ cradle: { db, unitOfWork } }) {
    await db.execute(sql`insert into owners (name) values (${when})`)
    if (when === 'in the seed') die()
    unitOfWork.afterCommit(die)
  },
})
