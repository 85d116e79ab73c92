import { createHash } from 'node:crypto'
import { z } from 'zod'
import { ProvisioningFailed, quote } from '../../../errors.js'
import { keyOf, OBJECT_KINDS } from '../tenant-copy.js'

export const MANIFEST_FILE = 'manifest.json'
export const FORMAT = 1

const text = z.string().refine((value) => !value.includes('\0'))
const name = { schema: text.nullable(), name: text }
const sha256 = z.string().regex(/^[0-9a-f]{64}$/)
const isUnique = (keys: string[]) => new Set(keys).size === keys.length

const Table = z.object({
  ...name,
  /** A plain name, so that it can't lead out of the folder. */
  file: z.string().regex(/^[\w-]{1,100}\.copy\.gz$/),
  columns: z.array(z.object({ name: text, type: text })).refine((all) => isUnique(all.map((column) => column.name))),
  tenantValue: text.nullable(),
  rows: z.int().nonnegative(),
  /** Of the rows, as Postgres computes it at both ends. */
  checksum: z.string().regex(/^[0-9a-f]{16}$/),
  /** The size and the hash of the file. */
  bytes: z.int().nonnegative(),
  sha256,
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
  migrations: z.array(z.object({ tag: text.nullable(), hash: text })),
  tables: z.array(Table).refine((all) => isUnique(all.map(keyOf))),
  sequences: z.array(z.object({ ...name, value: z.string().regex(/^-?\d{1,19}$/), isShared: z.boolean().optional() })),
  objects: z.array(z.object({ ...name, kind: z.enum(OBJECT_KINDS), table: text.nullable() })).default([]),
  views: z.array(z.object(name)),
  sharedTables: z.array(z.object(name)),
})

export type Manifest = z.infer<typeof Manifest>
export type ManifestTable = z.infer<typeof Table>

/** Shows damage and edits, such as a table that was taken out. It is no signature: anyone can compute it. */
const hashOf = (content: object) => createHash('sha256').update(JSON.stringify(content)).digest('hex')

export function formatManifest(manifest: Manifest): string {
  return `${JSON.stringify({ ...manifest, sha256: hashOf(manifest) }, null, 2)}\n`
}

export function parseManifest(written: string): Manifest {
  const refuse = (why: string) => new ProvisioningFailed(`The export's ${MANIFEST_FILE} ${why}`)
  const head = z.looseObject({ format: z.int().positive() }).safeParse(parseJson(written))
  if (!head.success) throw refuse('is cut short, or is not the manifest of an export. Export the tenant again.')
  if (head.data.format > FORMAT) {
    throw refuse(`has format ${head.data.format}, and this release reads format ${FORMAT}. Upgrade fastify-tenantry.`)
  }
  const { sha256: stated, ...content } = JSON.parse(written)
  const parsed = Manifest.safeParse(content)
  if (!parsed.success) {
    throw refuse(`is not valid at ${quote(parsed.error.issues[0]?.path.join('.') ?? '')}. Export the tenant again.`)
  }
  if (stated !== hashOf(content)) throw refuse('was altered after it was written. Export the tenant again.')
  return parsed.data
}

function parseJson(written: string): unknown {
  try {
    return JSON.parse(written)
  } catch {
    return undefined
  }
}
