import { join } from 'node:path'
import { notes } from '../../example/schema.js'
import { root } from '../docs/pages.js'
import { createRole } from '../operations/deployment.js'
import { configOf, makeTenancy } from '../support/app.js'
import { uniqueName } from '../support/postgres.js'

export const ISOLATIONS = ['database', 'schema', 'row']

/** The configuration of acme and globex, migrated, and served by the role that owns their tables. */
export async function twoTenants(isolation = 'schema', migrations = join(root, 'example/drizzle')) {
  const { server } = await createRole('createdb')
  const connectionString = `${server}/${uniqueName('recipe')}${isolation === 'database' ? '_{id}' : ''}`
  const config = configOf(undefined, { defaults: { connectionString, isolation }, migrations })
  const tenancy = makeTenancy({ config })
  await tenancy.start()
  const report = await tenancy.migrate({ createDatabases: true })
  if (!report.ok) throw new Error(JSON.stringify(report))
  await tenancy.close()
  return config
}

export const notesOf = (tenancy, id) =>
  tenancy.run(id, ({ cradle }) => cradle.db.select().from(notes).orderBy(notes.text))

export const textsOf = async (tenancy, id) => (await notesOf(tenancy, id)).map((note) => note.text)

/** The cookies that a response sets, as a client sends them back. */
export const cookiesOf = (response) =>
  response.cookies.map(({ name, value }) => `${name}=${encodeURIComponent(value)}`).join('; ')
