import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { lstat, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { pipeline } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { ProvisioningFailed, quote } from '../../../errors.js'
import { hasCode } from '../../../postgres/sqlstates.js'
import { type CopiedTable, keyOf, showName, type TenantCopy } from '../tenant-copy.js'
import { badManifest, MANIFEST_FILE, type ManifestTable, parseManifest, pastLimit } from './manifest.js'

/** Opens an export, and refuses it unless every file is as its manifest says. It touches no database. */
export async function readExport(folder: string, signal: AbortSignal | undefined): Promise<TenantCopy> {
  const size = await sizeOf(join(folder, MANIFEST_FILE))
  if (size === undefined) {
    throw new ProvisioningFailed(
      `${quote(folder, 300)} has no ${MANIFEST_FILE} that can be read, so it is not an export, or is one that was cut short.`,
    )
  }
  const limit = pastLimit(size)
  if (limit) throw badManifest(`${limit}.`)
  const manifest = parseManifest(await readFile(join(folder, MANIFEST_FILE), 'utf8'))
  for (const table of manifest.tables) await checkFile(folder, table, signal)

  const byKey = new Map(manifest.tables.map((table) => [keyOf(table), table]))
  const entryOf = (table: CopiedTable) => {
    const entry = byKey.get(keyOf(table))
    if (entry === undefined) throw new Error(`The export has no table ${keyOf(table)}.`)
    return entry
  }
  return {
    ...manifest,
    async *read(table) {
      const entry = entryOf(table)
      const file = createReadStream(join(folder, entry.file))
      // An error of either stream reaches the reader of the last one.
      yield* asStated(
        entry,
        pipeline(file, createGunzip({ chunkSize: 1 << 16 }), () => {}),
      )
    },
    digest: async (table) => entryOf(table),
  }
}

/** A small file can expand to any size, so it is read no further than its manifest says that it goes. */
async function* asStated({ file, rows, textBytes = Infinity }: ManifestTable, chunks: AsyncIterable<Buffer>) {
  const refuse = (most: string) =>
    new ProvisioningFailed(`The export's file ${file} holds more than the ${most} that its manifest states.`)
  let [lines, bytes] = [0, 0]
  for await (const chunk of chunks) {
    // Postgres takes either for the end of a row, and writes neither within one.
    for (const end of [0x0a, 0x0d]) for (let at = chunk.indexOf(end); at >= 0; at = chunk.indexOf(end, at + 1)) lines++
    bytes += chunk.length
    if (lines > rows) throw refuse(rows === 1 ? '1 row' : `${rows} rows`)
    if (bytes > textBytes) throw refuse(`${textBytes} bytes`)
    yield chunk
  }
}

async function checkFile(folder: string, table: ManifestTable, signal: AbortSignal | undefined): Promise<void> {
  const refuse = (why: string) =>
    new ProvisioningFailed(
      `The export's file ${table.file}, of table ${showName(table)}, ${why}. Copy the export again, or make a new one.`,
    )
  const path = join(folder, table.file)
  const size = await sizeOf(path)
  if (size === undefined) throw refuse('is missing, or is not a plain file')
  if (size < table.bytes) throw refuse(`is cut short: it has ${size} of ${table.bytes} bytes`)
  const hash = createHash('sha256')
  for await (const chunk of createReadStream(path, { signal })) hash.update(chunk)
  if (hash.digest('hex') !== table.sha256) throw refuse('was altered after it was written')
}

/** A link counts as missing, since it could lead out of the folder. */
async function sizeOf(path: string): Promise<number | undefined> {
  try {
    const found = await lstat(path)
    return found.isFile() ? found.size : undefined
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return undefined
    throw error
  }
}
