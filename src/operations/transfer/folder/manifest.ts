import { createHash } from 'node:crypto'
import { z } from 'zod'
import { ProvisioningFailed, quote } from '../../../errors.js'
import { FIRST_OBJECT_KINDS, keyOf } from '../tenant-copy.js'

export const MANIFEST_FILE = 'manifest.json'
export const FORMAT = 1

/** With these limits a manifest is read within a heap of 256 MB. A column takes about eight values, and 400 bytes. */
const LARGEST_MANIFEST_MB = 24
const MOST_VALUES = 1_100_000
const DEEPEST = 20

/** As `z.array`, but it stops at the first wrong entry. */
const listOf = <T>(entry: z.ZodType<T>) =>
  z.custom<unknown[]>(Array.isArray).transform((all, context) => {
    const entries: T[] = []
    for (const [index, each] of all.entries()) {
      const { success, data, error } = entry.safeParse(each)
      if (success) entries.push(data)
      else {
        context.addIssue({ code: 'custom', path: [index, ...(error.issues[0]?.path ?? [])] })
        return z.NEVER
      }
    }
    return entries
  })

const text = z.string().refine((value) => !value.includes('\0'))
const name = { schema: text.nullable(), name: text }
const sha256 = z.string().regex(/^[0-9a-f]{64}$/)
const isUnique = (keys: string[]) => new Set(keys).size === keys.length

const Table = z.object({
  ...name,
  /** A plain name, so that it can't lead out of the folder. */
  file: z.string().regex(/^[\w-]{1,100}\.copy\.gz$/),
  columns: listOf(z.object({ name: text, type: text })).refine((all) => isUnique(all.map((column) => column.name))),
  tenantValue: text.nullable(),
  isPartial: z.boolean().optional(),
  /** The size of the file's contents. */
  textBytes: z.int().nonnegative().optional(),
  rows: z.int().nonnegative(),
  /** Of the rows, as Postgres computes it at both ends. */
  checksum: z.string().regex(/^[0-9a-f]{16}$/),
  /** The size and the hash of the file. */
  bytes: z.int().nonnegative(),
  sha256,
})

const NamedObject = z.object({
  ...name,
  kind: text,
  table: text.nullable(),
  hash: text.optional(),
  isPrintedByVersion: z.boolean().optional(),
})

/** Format 1. Later releases must go on reading it; keys that this release does not know are ignored. */
const Manifest = z.object({
  format: z.literal(FORMAT),
  exportedAt: text,
  tenant: z.object({
    id: text,
    isolation: z.enum(['database', 'schema', 'row']),
    tenantColumn: text,
    tenantValue: text,
  }),
  migrations: listOf(z.object({ tag: text.nullable(), hash: text })),
  tables: listOf(Table).refine((all) => isUnique(all.map(keyOf))),
  sequences: listOf(
    z.object({
      ...name,
      value: z.string().regex(/^-?\d{1,19}$/),
      isShared: z.boolean().optional(),
      table: text.optional(),
    }),
  ),
  objects: listOf(NamedObject).default([]),
  /** Those of the kinds that release 0.2 does not know. */
  moreObjects: listOf(NamedObject).default([]),
  partitions: listOf(
    z.object({ ...name, parent: z.object(name), bound: text.nullable(), key: text.nullable() }),
  ).default([]),
  serverVersion: z.int().optional(),
  views: listOf(z.object(name)),
  sharedTables: listOf(z.object(name)),
})

export type Manifest = Omit<z.infer<typeof Manifest>, 'moreObjects'>
export type ManifestTable = z.infer<typeof Table>

/** Shows damage and edits, such as a table that was taken out. It is no signature: anyone can compute it. */
const hashOf = (content: object) => createHash('sha256').update(JSON.stringify(content)).digest('hex')

export function formatManifest(manifest: Manifest): string {
  const isFirst = ({ kind }: { kind: string }) => FIRST_OBJECT_KINDS.some((first) => first === kind)
  const content = {
    ...manifest,
    objects: manifest.objects.filter(isFirst),
    moreObjects: manifest.objects.filter((object) => !isFirst(object)),
  }
  return `${JSON.stringify({ ...content, sha256: hashOf(content) }, null, 2)}\n`
}

/** Says which limit a manifest of this size or text is past, if any. It builds nothing, as JSON.parse would. */
export function pastLimit(bytes: number, written = ''): string | undefined {
  if (bytes > LARGEST_MANIFEST_MB << 20) return `is larger than the limit of ${LARGEST_MANIFEST_MB} MB`
  let [depth, values, isInText] = [0, 0, false]
  for (let at = 0; at < written.length; at++) {
    const character = written[at]
    if (character === '"') isInText = !isInText
    else if (isInText) at += character === '\\' ? 1 : 0
    else if (character === ']' || character === '}') depth--
    else if (character === '[' || character === '{' || character === ',') {
      if (character !== ',' && ++depth > DEEPEST) return `is nested deeper than the limit of ${DEEPEST} levels`
      if (++values > MOST_VALUES) return `has more than the limit of ${MOST_VALUES.toLocaleString('en')} values`
    }
  }
  return undefined
}

export const badManifest = (why: string): Error => new ProvisioningFailed(`The export's ${MANIFEST_FILE} ${why}`)

export function parseManifest(written: string): Manifest {
  const limit = pastLimit(written.length, written)
  if (limit) throw badManifest(`${limit}.`)
  const json = parseJson(written)
  const head = z.object({ format: z.int().positive() }).safeParse(json)
  if (!head.success) throw badManifest('is cut short, or is not the manifest of an export. Export the tenant again.')
  if (head.data.format > FORMAT) {
    throw badManifest(
      `has format ${head.data.format}, and this release reads format ${FORMAT}. Upgrade fastify-tenantry.`,
    )
  }
  const parsed = Manifest.safeParse(json)
  if (!parsed.success) {
    throw badManifest(
      `is not valid at ${quote(parsed.error.issues[0]?.path.join('.') ?? '')}. Export the tenant again.`,
    )
  }
  const content = json as Record<string, unknown>
  const stated = content.sha256
  delete content.sha256
  if (stated !== hashOf(content)) throw badManifest('was altered after it was written. Export the tenant again.')
  const { objects, moreObjects, ...manifest } = parsed.data
  return { ...manifest, objects: objects.concat(moreObjects) }
}

function parseJson(written: string): unknown {
  try {
    return JSON.parse(written)
  } catch {
    return undefined
  }
}
