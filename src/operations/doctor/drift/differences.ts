import {
  essenceOf,
  isPrintedByVersion,
  type SchemaObject,
  type Structure,
  tableIn,
  valuesOf,
} from '../../../postgres/structure.js'
import type { MigrationFile } from '../../migrations/migration-files.js'
import { groupBy } from '../../operation.js'
import { lastWordOn } from './file-mentions.js'
import type { ReadArea } from './structure-reader.js'

/** The areas of one comparison that hold the same. */
export interface Variant {
  structure: Structure
  areas: ReadArea[]
}

/** How one object of a variant differs from that of its `peers`. */
export type Difference = { peers: readonly Variant[] } & (
  | { how: 'missing'; theirs: SchemaObject }
  | { how: 'changed'; own: SchemaObject; theirs: SchemaObject }
  | { how: 'removed' | 'unnamed'; own: SchemaObject }
)

interface Holder {
  variant: Variant
  object: SchemaObject
}

export const objectOf = (difference: Difference) => (difference.how === 'missing' ? difference.theirs : difference.own)

/**
 * Each object is judged alone, and the majority is not taken to be right: a migration that found the first tenant's
 * constraint skipped it for all the others. `files` are those that the variants have applied.
 */
export function findDifferences(variants: readonly Variant[], files: readonly MigrationFile[]) {
  const found = new Map(variants.map((variant): [Variant, Difference[]] => [variant, []]))
  const keys = new Set(variants.flatMap(({ structure }) => [...structure.objects.keys()]))
  for (const key of [...keys].sort()) {
    const holders = variants.flatMap((variant) => {
      const object = variant.structure.objects.get(key)
      return object && object.state !== 'closed' ? { variant, object } : []
    })
    const [best] = [...groupBy(holders, ({ object }) => essenceOf(object)).values()].sort(byTrust)
    if (best === undefined) continue
    const [{ object: theirs }] = best
    const peers = best.map(({ variant }) => variant)
    for (const holder of holders.filter((each) => differs(each, best))) {
      found.get(holder.variant)?.push({ how: 'changed', own: holder.object, theirs, peers })
    }

    const lacking = variants.filter(({ structure }) => !structure.objects.has(key) && shouldHave(structure, theirs))
    if (lacking.length === 0) continue
    const word = lastWordOn(files, theirs)
    // Postgres names some constraints and indexes itself, so one that most tenants have may well be a file's.
    const isMeant = word === 'made' || (word === 'unnamed' && sizeOf(peers) > sizeOf(lacking))
    if (isMeant) for (const variant of lacking) found.get(variant)?.push({ how: 'missing', theirs, peers })
    else for (const { variant, object } of holders) found.get(variant)?.push({ how: word, own: object, peers: lacking })
  }
  return found
}

/** A missing table is reported once, and not with all that belongs to it. Partitions come and go at run time. */
function shouldHave(structure: Structure, { kind, table, state }: SchemaObject): boolean {
  return kind !== 'row security' && state !== 'partition' && (table === '' || tableIn(structure, table) !== undefined)
}

function differs({ variant, object }: Holder, best: readonly [Holder, ...Holder[]]): boolean {
  const [{ object: theirs }] = best
  if (essenceOf(object) === essenceOf(theirs)) return false
  const hasSameVersion = best.some((peer) => peer.variant.structure.version === variant.structure.version)
  return hasSameVersion || !isPrintedByVersion(object) || !isPrintedByVersion(theirs)
}

/** First what works, then the enum with the most values, then what most tenants have. */
function byTrust(one: [Holder, ...Holder[]], other: [Holder, ...Holder[]]): number {
  const merit = ([{ object }]: [Holder, ...Holder[]]) => {
    if (object.kind === 'enum') return valuesOf(object).length
    if (object.kind === 'row security') return object.definition === 'on' ? 1 : 0
    return object.state === 'invalid' || object.state === 'disabled' ? -1 : 0
  }
  const size = (holders: Holder[]) => sizeOf(holders.map(({ variant }) => variant))
  return merit(other) - merit(one) || size(other) - size(one)
}

const sizeOf = (variants: readonly Variant[]) => variants.reduce((sum, { areas }) => sum + areas.length, 0)
