import type { TenantRecord } from '../../../config/types.js'
import type { Select } from '../../../postgres/select.js'
import { fixOf, type IsolationProblem, note } from './row-fixes.js'
import { readRelations } from './row-relations.js'
import type { ValueType } from './row-values.js'
import { judgeRelation } from './row-verdict.js'

export interface Inspection {
  /** While there is one, the tenant's statements are refused. */
  problems: IsolationProblem[]
  /** Relations that a migration closed. They fail when used, and the others go on serving. */
  closed: IsolationProblem[]
  valueTypes: ValueType[]
}

interface BypassingRole {
  name: string
  /** The role that the connection logged in as. */
  login: string
  isSuperuser: boolean
  /** The server's first role, which can't give up being a superuser. */
  isBootstrap: boolean
  /** The roles that were granted to `login` itself, and that lead to this one. */
  through: string[]
}

/** The first with `pg_partition_root`. */
const OLDEST_POSTGRES = 12

// A member can SET ROLE, even where it inherits nothing.
const SERVER = `
  select current_setting('server_version_num')::int / 10000 as version, array(
    select json_build_object(
      'name', quote_ident(r.rolname), 'login', quote_ident(session_user), 'isSuperuser', r.rolsuper,
      'isBootstrap', r.oid = 10, 'through', array(
        select distinct quote_ident(pg_get_userbyid(roleid)) from pg_catalog.pg_auth_members
        where pg_get_userbyid(member) = session_user and pg_has_role(roleid, r.oid, 'MEMBER')
      )
    )
    from pg_catalog.pg_roles r
    where (r.rolsuper or r.rolbypassrls) and pg_has_role(session_user, r.oid, 'MEMBER')
    order by r.rolname = session_user desc, r.rolname
  ) as roles`

export async function checkRows(select: Select, { tenantColumn, sharedTables }: TenantRecord): Promise<Inspection> {
  const only = (problem: IsolationProblem) => ({ problems: [problem], closed: [], valueTypes: [] })
  const [{ version, roles } = { version: 0, roles: [] }] = await select<{ version: number; roles: BypassingRole[] }>(
    SERVER,
  )
  if (version < OLDEST_POSTGRES) {
    const problem = `Row isolation needs Postgres ${OLDEST_POSTGRES} or later, and this server is version ${version}.`
    return only({ problem, fix: 'Upgrade the server.' })
  }
  // A superuser is a member of every role and reads every relation, so the rest would be noise.
  if (roles[0] && roles[0].name === roles[0].login) return only(roleProblem(roles[0]))

  const inspection: Inspection = { problems: roles.map(roleProblem), closed: [], valueTypes: [] }
  for (const relation of await readRelations(select, tenantColumn)) {
    const { problem, isOpen, types } = judgeRelation(relation, tenantColumn, sharedTables)
    if (problem) inspection[isOpen ? 'problems' : 'closed'].push(problem)
    for (const type of types) {
      if (inspection.valueTypes.some((known) => known.type === type)) continue
      inspection.valueTypes.push({ type, table: relation.name })
    }
  }
  return inspection
}

function roleProblem({ name, login, isSuperuser, isBootstrap, through }: BypassingRole): IsolationProblem {
  const power = `${isSuperuser ? 'is a superuser' : 'has BYPASSRLS'}, and so bypasses row-level security`
  const advice = 'Connect as an ordinary role, and keep this one for "adminConnectionString".'
  if (name !== login) {
    const fix = through.length > 0 ? fixOf(`REVOKE ${through.join(', ')} FROM ${login}`) : advice
    return { problem: `Role ${login} is a member of ${name}, which ${power}.`, fix }
  }
  const demote = fixOf(note(`${advice} Or, as another superuser:`), `ALTER ROLE ${name} NOSUPERUSER NOBYPASSRLS`)
  return { problem: `Role ${name} ${power}.`, fix: isBootstrap ? advice : demote }
}
