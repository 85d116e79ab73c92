import { createDeployment, createRole } from './deployment.js'

export const SETTING = "nullif(current_setting('tenantry.tenant_id', true), '')"

/** Row security and a tenant policy for a table. */
export const isolate = (table, condition = `tenant_id = ${SETTING}`) =>
  `alter table ${table} enable row level security; create policy tenant_isolation on ${table} using (${condition});`

/** A database of `row` tenants with no migration yet. They are served as its owner, or as a role of their own. */
export async function createRowDeployment(servedAs = 'the owner') {
  const d = await createDeployment(null)
  const app = servedAs === 'the owner' ? d.owner : await createRole()
  const urls = app === d.owner ? {} : { connectionString: d.url('rows', app), adminConnectionString: d.url('rows') }
  return { ...d, app, row: (id, keys = {}) => d.tenant(id, 'row', { ...urls, ...keys }) }
}

/** The SQL of every fix in a message, with its comments. */
export const fixesIn = (message) =>
  message
    .split('\n')
    .filter((line) => line.startsWith('--') || line.endsWith(';'))
    .join('\n')
