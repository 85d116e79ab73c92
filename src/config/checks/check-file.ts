import { createHash } from 'node:crypto'
import type { IndexPatch, TenantIndex } from '../conflicts/tenant-index.js'
import { isData } from '../data.js'
import { parseJsonc } from '../jsonc/parse-jsonc.js'
import { findTenantSpans, parseSpan, type Span } from '../jsonc/tenant-spans.js'
import { MOST_TENANTS } from '../limits.js'
import type { Pausable } from '../pausable.js'
import type { TenantRecord } from '../types.js'
import { type CheckedConfig, checkValue, type Origin } from './check-config.js'
import { checkTenant } from './check-tenant.js'
import { checkText } from './check-text.js'
import type { Problem } from './problems.js'

/** What is kept of the file in force, so that the next reading checks only the tenants whose text has changed. */
export interface FileMemory {
  /** A digest of all that a tenant's record depends on, besides its own text. */
  readonly basis: string
  readonly index: TenantIndex
  /** By the digest of a tenant's text. */
  readonly ids: ReadonlyMap<string, string>
}

export interface CheckedFile {
  readonly config: CheckedConfig
  /** For the next reading, if this config is applied. */
  readonly memory: FileMemory | undefined
}

/** A patch is applied in one go, so a larger change gets a new index, which can be built in steps. */
const MOST_PATCHED = 500

const digestOf = (text: string) => createHash('sha256').update(text).digest().toString('latin1', 0, 16)

/** Checks the text of a tenants file, and throws `CONFIG_INVALID` with every problem and its line. */
export function* checkFile(text: string, name: string, origin: Origin, memory?: FileMemory): Pausable<CheckedFile> {
  const spans = yield* findTenantSpans(text)
  const rest = withoutTenants(text, spans)
  if (rest === undefined) return { config: yield* checkText(text, spans, name, origin), memory: undefined }

  const { identify, defaults, catalog, central } = rest
  const basis = digestOf(JSON.stringify([identify, defaults, catalog, central, process.env]))
  const digests: string[] = []
  for (const { start, end } of spans) {
    digests.push(digestOf(text.slice(start, end)))
    yield
  }
  const patch = memory?.basis === basis ? yield* findPatch(text, spans, digests, memory) : undefined
  // Whatever is wrong, the whole check is the one that describes it.
  const patched = memory && patch && (yield* checkAround(rest, origin, memory.index, patch))
  const config = patched ?? (yield* checkText(text, spans, name, origin))
  if (config.tenants === undefined) return { config, memory: undefined }

  const ids = new Map<string, string>()
  for (const [i, id] of (config.patch?.order ?? [...config.tenants.records.keys()]).entries()) {
    ids.set(digests[i] ?? '', id)
    yield
  }
  return { config, memory: { basis, index: config.tenants, ids } }
}

/** The file's other keys, if the spans are the whole list of tenants and the text around them is sound. */
function withoutTenants(text: string, spans: readonly Span[]) {
  const [first, last] = [spans[0], spans.at(-1)]
  const isOneList = spans.length <= MOST_TENANTS && spans.every((span) => span.followsDirectly || span === first)
  if (!first || !last || !isOneList) return undefined
  const problems: Problem[] = []
  const raw = parseJsonc(`${text.slice(0, first.start)}{}${text.slice(last.end)}`, problems)
  return problems.length === 0 && isData(raw) && Array.isArray(raw.tenants) && raw.tenants.length === 1
    ? raw
    : undefined
}

/** Gives `undefined` if too many tenants have changed, or if one has a problem. */
function* findPatch(
  text: string,
  spans: readonly Span[],
  digests: readonly string[],
  { index, ids }: FileMemory,
): Pausable<IndexPatch | undefined> {
  const leaving = new Set(index.records.keys())
  const arriving: TenantRecord[] = []
  const order: string[] = []
  for (const [i, span] of spans.entries()) {
    yield
    const known = ids.get(digests[i] ?? '')
    if (known !== undefined) {
      if (!leaving.delete(known)) return undefined
      order.push(known)
      continue
    }
    const { record, problems } = checkTenant(parseSpan(text, span), index.rules)
    if (record === undefined || problems.length > 0 || arriving.push(record) > MOST_PATCHED) return undefined
    order.push(record.id)
  }
  const patch = { leaving, arriving, order }
  return leaving.size <= MOST_PATCHED && index.admits(patch) ? patch : undefined
}

/** Checks the keys around the tenants, and gives `undefined` if they have a problem. */
function* checkAround(
  rest: Record<string, unknown>,
  origin: Origin,
  tenants: TenantIndex,
  patch: IndexPatch,
): Pausable<CheckedConfig | undefined> {
  const problems: Problem[] = []
  const config = yield* checkValue(rest, origin, problems, patch.order)
  return config && problems.length === 0 ? { ...config, tenants, patch } : undefined
}
