import { createHash } from 'node:crypto'
import { type FileHandle, mkdir, open, readdir, rm, rmdir } from 'node:fs/promises'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { constants, createGzip } from 'node:zlib'
import { ProvisioningFailed, quote } from '../../../errors.js'
import { hasCode } from '../../../postgres/sqlstates.js'
import { showMisfit } from '../place/misfits.js'
import { findUnmade, warnOfUnmade } from '../place/unmade.js'
import type { TakeSnapshot } from '../snapshot.js'
import { showName, type TenantCopy } from '../tenant-copy.js'
import { copyMeter, type Transfer } from '../transfer.js'
import { FORMAT, formatManifest, MANIFEST_FILE, type Manifest, type ManifestTable, pastLimit } from './manifest.js'

/** Writes a snapshot into a new or empty folder. If that fails, what was written is removed again. */
export async function writeExport(transfer: Transfer, folder: string, takeSnapshot: TakeSnapshot): Promise<Manifest> {
  const isNew = await prepareFolder(folder)
  const written: string[] = []

  async function write(name: string, fill: (file: FileHandle) => Promise<void>): Promise<void> {
    // A customer's data is for this user's eyes alone, and another export into the folder must not be overwritten.
    const file = await open(join(folder, name), 'wx', 0o600)
    written.push(name)
    try {
      await fill(file)
      await file.sync()
    } finally {
      await file.close()
    }
  }

  async function writeTables(copy: TenantCopy): Promise<Manifest> {
    const exportedAt = new Date().toISOString()
    const metered = copyMeter(transfer, copy.tables.length)
    const tables: ManifestTable[] = []
    for (const [index, table] of copy.tables.entries()) {
      const name = `${String(index + 1).padStart(4, '0')}-${table.name.replace(/\W/g, '_')}.copy.gz`
      const hash = createHash('sha256')
      let [bytes, textBytes] = [0, 0]
      await write(name, async (file) => {
        const gzip = createGzip({ level: constants.Z_BEST_SPEED, chunkSize: 1 << 16 })
        await pipeline(metered(table.name, copy.read(table)), gzip, async (chunks: AsyncIterable<Buffer>) => {
          for await (const chunk of chunks) {
            hash.update(chunk)
            bytes += chunk.length
            await file.appendFile(chunk)
          }
        })
        textBytes = gzip.bytesWritten
      })
      tables.push({ ...table, file: name, ...(await copy.digest(table)), bytes, textBytes, sha256: hash.digest('hex') })
    }
    const { tenant, migrations, sequences, objects, partitions, serverVersion, views, sharedTables } = copy
    const applied = transfer.files.filter((file) => migrations.some(({ tag }) => tag === file.tag))
    warnOfUnmade(transfer, findUnmade(copy, applied))
    if (tenant.isolation === 'row') {
      for (const { table, constraint } of (await copy.misfits?.()) ?? [])
        transfer.warn(showMisfit(showName(table), constraint))
    }
    const unknown = migrations.filter(({ tag }) => tag === null).length
    if (unknown > 0) {
      transfer.warn(
        `The tenant's ledger records ${unknown} migrations that the "migrations" folder lacks. Only a release of the application that has those files can import this export.`,
      )
    }
    return {
      format: FORMAT,
      exportedAt,
      tenant,
      migrations,
      tables,
      sequences,
      objects,
      partitions,
      serverVersion,
      views,
      sharedTables,
    }
  }

  try {
    const manifest = await takeSnapshot(writeTables)
    // Last, so that an export which was killed has none.
    const text = formatManifest(manifest)
    const limit = pastLimit(Buffer.byteLength(text), text)
    if (limit) transfer.warn(`The export's ${MANIFEST_FILE} ${limit}, so an import will refuse it.`)
    await write(MANIFEST_FILE, (file) => file.writeFile(text))
    return manifest
  } catch (error) {
    await Promise.allSettled(written.map((name) => rm(join(folder, name))))
    if (isNew) await rmdir(folder).catch(() => {})
    throw error
  }
}

async function prepareFolder(folder: string): Promise<boolean> {
  try {
    const isNew = (await mkdir(folder, { recursive: true, mode: 0o700 })) !== undefined
    if ((await readdir(folder)).length === 0) return isNew
  } catch (error) {
    if (!hasCode(error, 'EEXIST')) throw error
  }
  throw new ProvisioningFailed(`${quote(folder, 300)} is not an empty folder. Name a new folder, or an empty one.`)
}
