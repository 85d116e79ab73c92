import { checkTenant } from '../config/checks/check-tenant.js'
import { invalid, type Path, type Problem, show } from '../config/checks/problems.js'
import { escapeVariables, LITERAL_KEYS } from '../config/checks/variables.js'
import { samePlace } from '../config/claims/needs.js'
import { copyData, type Data, isData, sameData } from '../config/data.js'
import { normalizeId } from '../config/ids.js'
import { MOST_TENANTS } from '../config/limits.js'
import type { TenantInput, TenantRecord } from '../config/types.js'
import { ConfigInvalid, isOwnError, TenantNotFound, withCause } from '../errors.js'
import { admit, type Refuse } from './admit.js'
import { applyEdits, editsOf } from './changes.js'
import type { TenantChanges, UpdateCheck } from './directory.js'
import { reservationOf } from './reservations.js'
import type { Draft, Source } from './source.js'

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
  const admitNew = (draft: Draft) => {
    if (draft.stored() !== undefined) throw taken('already exists')
    if (source.index.records.size < MOST_TENANTS) return admit(source, draft, input, refuse, true)
    throw refuse([{ path: [], message: 'would exceed the limit of 100,000 tenants.' }])
  }

  let release: (() => Promise<void>) | undefined
  try {
    const reserved = await source.write(id, async (draft) => {
      const { record, claims, isReserved } = await admitNew(draft)
      if (isReserved) throw taken('is already being created')
      release = await draft.reserve(reservationOf(id, claims))
      return record
    })
    await provision(reserved)
    // Checked again, since a reservation does not hold back an edit by hand.
    const record = await writeOrLose(source, id, admitNew, async (draft) => {
      const { record } = await admitNew(draft)
      if (!samePlace(record, reserved)) {
        throw refuse([
          {
            path: [],
            message: 'was not stored, because the defaults changed while its place was being made. Create it again.',
          },
        ])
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

  const admitEdited = async (draft: Draft) => {
    const stored = draft.stored()
    if (stored === undefined) throw new TenantNotFound(show(id))
    const input = applyEdits(isData(stored) ? stored : {}, edits)
    // A row that was written by hand may name another tenant, and must not be checked in that one's place.
    if (!source.expandsAll && normalizeId(String(input.id)) !== id) input.id = id
    const { record } = await admit(source, draft, input, refuse)
    return { input, record, isChange: !sameData(input, stored), current: source.index.records.get(id) }
  }

  const checked = check && (await source.write(id, admitEdited))
  if (checked?.current) await check?.(checked.record, checked.current)
  const record = await writeOrLose(source, id, admitEdited, async (draft) => {
    const { input, record, isChange, current } = await admitEdited(draft)
    if (checked && current && !samePlace(record, checked.record) && !samePlace(record, current)) {
      throw refuse([
        { path: [], message: 'was moved to another place while this change was being checked. Try again.' },
      ])
    }
    if (isChange) await draft.update(input, edits)
    return record
  })
  return served(source, record)
}

export async function removeTenant(source: Source, rawId: string): Promise<TenantRecord> {
  const id = requireId(rawId)
  const refuse = refusal(id, 'removed')
  return source.write(id, async (draft) => {
    if (draft.stored() === undefined) throw new TenantNotFound(show(id))
    const record = source.index.records.get(id)
    if (record === undefined) {
      throw refuse([
        { path: [], message: 'has a record that is not valid. Correct the record, or delete it in the store itself.' },
      ])
    }
    if (source.index.rules.identify.default === id) {
      throw refuse([
        {
          path: ['identify', 'default'],
          message: 'names it as the default tenant. Choose another default tenant first.',
        },
      ])
    }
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
  throw refuse(isData(given) ? problems : [{ path: [], message: 'must be given as an object.' }])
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
  return (problems) => invalid(`${name} can't be ${verb}`, problems)
}
