import { checkTenant } from '../config/checks/check-tenant.js'
import { formatPath, type Problem } from '../config/checks/problems.js'
import { LITERAL_KEYS } from '../config/checks/variables.js'
import type { Data } from '../config/data.js'
import { isDeploymentHost } from '../config/hosts.js'
import type { TenantRecord } from '../config/types.js'
import type { ProblemKind } from '../errors.js'
import { conflictsWith, type Reservation } from './reservations.js'
import type { Draft, Source } from './source.js'

export type Refuse = (problems: readonly Problem[]) => Error

/** Short, and unlike any id that people choose. */
const HARMLESS_ID = 'q7_z'

/** Checks a tenant that is about to be written, on its own and against the others, and throws if it has a problem. */
export async function admit(source: Source, draft: Draft, input: Data, refuse: Refuse, isNew = false) {
  const reservations = await draft.reservations()
  const { record, claims, flaws, conflicts } = examine(source, reservations, input)
  if (record && flaws.length + conflicts.length === 0) {
    return { record, claims, isReserved: reservations.some(({ id }) => id === record.id) }
  }
  if (!record || !isNew) throw refuse([...flaws, ...conflicts])

  // "{id}" in the defaults makes names out of the id. What another id would mend is the fault of this one.
  const others = reservations.filter(({ id }) => id !== record.id)
  const otherwise = examine(source, others, { ...input, id: HARMLESS_ID })
  const lasting = new Set([...otherwise.flaws, ...otherwise.conflicts].map(({ path }) => formatPath(path)))
  const blame = (problems: Problem[], kind: ProblemKind) =>
    problems.map((problem) => {
      const [key] = problem.path
      return key === 'id' || key === 'hosts' || lasting.has(formatPath(problem.path)) ? problem : { ...problem, kind }
    })
  throw refuse([...blame(flaws, 'id-invalid'), ...blame(conflicts, 'id-taken')])
}

function examine(source: Source, reservations: readonly Reservation[], input: Data) {
  const { index } = source
  const { record, problems: flaws } = checkTenant(input, index.rules, source.expandsAll ? [] : LITERAL_KEYS)
  if (record === undefined) return { record, claims: [], flaws, conflicts: [] }
  const claims = index.claimsOf(record)
  const others = reservations.filter(({ id }) => id !== record.id)
  const conflicts = [...ownHosts(source, record), ...index.conflicts(record, claims), ...conflictsWith(others, claims)]
  return { record, claims, flaws, conflicts }
}

/** Hosts may be typed by a customer, who must not get the requests that are meant for the deployment itself. */
function ownHosts({ index }: Source, { id, hosts }: TenantRecord): Problem[] {
  return hosts.flatMap((host, i): Problem | [] => {
    if (!isDeploymentHost(host, index.rules.identify) || index.hosts.get(host)?.id === id) return []
    const message = `is "${host}", which identify.domains or identify.reserved keeps for the deployment itself.`
    return { path: ['hosts', i], kind: 'host-taken', message }
  })
}
