import { checkTenant } from '../config/checks/check-tenant.js'
import { formatPath, invalid, type Path, type Problem, show } from '../config/checks/problems.js'
import { escapeVariables, LITERAL_KEYS } from '../config/checks/variables.js'
import { samePlace } from '../config/conflicts/database-parts.js'
import { copyData, type Data, isData, put, sameData } from '../config/data.js'
import { isDeploymentHost } from '../config/hosts.js'
import { normalizeId } from '../config/ids.js'
import { MOST_TENANTS } from '../config/limits.js'
import type { TenantInput, TenantRecord } from '../config/types.js'
import { ConfigInvalid, isOwnError, type ProblemKind, TenantNotFound, withCause } from '../errors.js'
import type { TenantChanges, UpdateCheck } from './directory.js'
import { conflictsWith, type Reservation, reservationOf } from './reservations.js'
import type { Draft, Edit, Source } from './source.js'

/** Makes the error for a list of problems, or for one that is the whole tenant's. */
type Refuse = (problems: readonly Problem[] | string) => Error

export async function createTenant(
  source: Source,
  given: TenantInput,
  provision: (record: TenantRecord) => Promise<void>,
): Promise<TenantRecord> {
  const refuse = refusal(given?.id, 'created')
  const written = asWritten(source, given, refuse)
  const id = normalizeId(given.id)
  if (id === undefined) throw refuse(checkTenant(written, source.index.rules, LITERAL_KEYS).problems)
  const input = { ...written, id }

  const taken = (why: string) =>
    refuse([{ path: ['id'], kind: 'id-taken', message: `is taken: tenant "${id}" ${why}.` }])
  const checkNew = (draft: Draft) => {
    if (draft.stored() !== undefined) throw taken('already exists')
    if (source.index.records.size < MOST_TENANTS) return checkWritable(source, draft, input, refuse, true)
    throw refuse('would exceed the limit of 100,000 tenants.')
  }

  let release: (() => Promise<void>) | undefined
  try {
    const reserved = await source.write(id, async (draft) => {
      const { record, claims, isReserved } = await checkNew(draft)
      if (isReserved) throw taken('is already being created')
      release = await draft.reserve(reservationOf(id, claims))
      return record
    })
    await provision(reserved)
    // Checked again, since a reservation does not hold back an edit by hand.
    const record = await writeOrLose(source, id, checkNew, async (draft) => {
      const { record } = await checkNew(draft)
      if (!samePlace(record, reserved)) {
        throw refuse('was not stored, because the defaults changed while its place was being made. Create it again.')
      }
      await draft.create(input)
      return record
    })
    return served(source, record)
  } finally {
    await release?.()
  }
}

export async function updateTenant(source: Source, rawId: string, changes: TenantChanges, check?: UpdateCheck) {
  const id = requireId(rawId)
  const refuse = refusal(id, 'updated')
  const { id: newId, ...written } = asWritten(source, changes, refuse)
  if (newId !== undefined && normalizeId(String(newId)) !== id) {
    throw refuse([{ path: ['id'], kind: 'other', message: "can't be changed. Create a tenant with the new id." }])
  }
  const edits = editsOf(written)

  const checkEdited = async (draft: Draft) => {
    const stored = draft.stored()
    if (stored === undefined) throw new TenantNotFound(show(id))
    const input = applyEdits(isData(stored) ? stored : {}, edits)
    // A row that was written by hand may name another tenant, and must not be checked in that one's place.
    if (!source.expandsAll && normalizeId(String(input.id)) !== id) input.id = id
    const { record } = await checkWritable(source, draft, input, refuse)
    return { input, record, isChange: !sameData(input, stored), current: source.index.records.get(id) }
  }

  const checked = check && (await source.write(id, checkEdited))
  if (checked?.current) await check?.(checked.record, checked.current)
  const record = await writeOrLose(source, id, checkEdited, async (draft) => {
    const { input, record, isChange, current } = await checkEdited(draft)
    if (checked && current && !samePlace(record, checked.record) && !samePlace(record, current)) {
      throw refuse('was moved to another place while this change was being checked. Try again.')
    }
    if (isChange) await draft.update(input, edits)
    return record
  })
  return served(source, record)
}

export async function removeTenant(source: Source, rawId: string, check?: (current: TenantRecord) => void) {
  const id = requireId(rawId)
  const refuse = refusal(id, 'removed')
  return source.write(id, async (draft) => {
    if (draft.stored() === undefined) throw new TenantNotFound(show(id))
    const record = source.index.records.get(id)
    if (record === undefined) {
      throw refuse('has a record that is not valid. Correct the record, or delete it in the store itself.')
    }
    if (source.index.rules.identify.default === id) {
      const message = 'names it as the default tenant. Choose another default tenant first.'
      throw refuse([{ path: ['identify', 'default'], message }])
    }
    check?.(record)
    await draft.remove()
    return record
  })
}

/** A store of the user's own settles a race with an error of its own. `judge` then says what the winner has taken. */
async function writeOrLose<T>(
  source: Source,
  id: string,
  judge: (draft: Draft) => Promise<unknown>,
  write: (draft: Draft) => Promise<T>,
): Promise<T> {
  try {
    return await source.write(id, write)
  } catch (error) {
    if (isOwnError(error)) throw error
    const verdict = await source.write(id, judge).catch((refusal: unknown) => refusal)
    throw verdict instanceof ConfigInvalid ? withCause(verdict, error) : error
  }
}

/** A copy, since the caller may change its object while this waits, and in the form that the store takes. */
function asWritten(source: Source, given: unknown, refuse: Refuse): Data {
  const problems: Problem[] = []
  const isTyped = (path: Path) => source.expandsAll && LITERAL_KEYS.includes(String(path[0]))
  const copy = copyData(given, [], problems, (text, path) => (isTyped(path) ? escapeVariables(text) : text))
  if (isData(copy) && problems.length === 0) return copy
  throw refuse(isData(given) ? problems : 'must be given as an object.')
}

/** The very object that lookups give, unless the tenant has changed again. */
function served(source: Source, record: TenantRecord): TenantRecord {
  const current = source.index.records.get(record.id)
  return current && sameData(current, record) ? current : record
}

function requireId(raw: string): string {
  const id = normalizeId(raw)
  if (id === undefined) throw new TenantNotFound(show(String(raw)))
  return id
}

function refusal(id: unknown, verb: string): Refuse {
  const name = typeof id === 'string' ? `Tenant ${show(id)}` : 'The tenant'
  return (problems) =>
    invalid(`${name} can't be ${verb}`, typeof problems === 'string' ? [{ path: [], message: problems }] : problems)
}

/** Short, and unlike any id that people choose. */
const HARMLESS_ID = 'q7_z'

/** Checks a tenant that is about to be written, on its own and against the others, and throws if it has a problem. */
async function checkWritable(source: Source, draft: Draft, input: Data, refuse: Refuse, isNew = false) {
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
  const claims = index.resourcesOf(record)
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

const MERGED = ['settings', 'limits', 'databases']

function editsOf(changes: Data): Edit[] {
  return Object.entries(changes).flatMap(([key, value]): Edit[] =>
    MERGED.includes(key) && isData(value)
      ? Object.entries(value).map(([inner, item]) => ({ path: [key, inner], value: item ?? undefined }))
      : [{ path: [key], value: value ?? undefined }],
  )
}

function applyEdits(stored: Data, edits: readonly Edit[]): Data {
  const edited = { ...stored }
  for (const { path, value } of edits) {
    const [key, inner] = path
    if (inner === undefined) set(edited, key, value)
    else if (value !== undefined || isData(edited[key])) {
      const merged = isData(edited[key]) ? { ...edited[key] } : {}
      set(merged, inner, value)
      edited[key] = merged
    }
  }
  return edited
}

function set(data: Data, key: string, value: unknown): void {
  if (value === undefined) delete data[key]
  else put(data, key, value)
}
