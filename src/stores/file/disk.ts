import { randomBytes } from 'node:crypto'
import { constants, createReadStream } from 'node:fs'
import { access, open, rename, rm, stat } from 'node:fs/promises'
import { invalid } from '../../config/checks/problems.js'
import { MOST_BYTES } from '../../config/limits.js'
import { codeOf } from '../../postgres/sqlstates.js'

const TOO_LARGE = 'is larger than 64 MB, which is the limit.'
const REASONS: Record<string, string> = {
  ENOENT: 'does not exist. Create it, or give the path of another.',
  EISDIR: 'is a folder. Give the path of the tenants file in it.',
  EACCES: "can't be read by this user.",
}

export function fileProblem(path: string, message: string, line?: number): Error {
  return invalid(`${path} has a problem`, [{ path: [], message, line }], 'The file')
}

export async function readBytes(path: string): Promise<Buffer> {
  let bytes: Buffer | undefined
  try {
    // A pipe has no size, so the reading is bounded too.
    if ((await stat(path)).size <= MOST_BYTES) {
      bytes = Buffer.concat(await createReadStream(path, { end: MOST_BYTES, highWaterMark: 1 << 20 }).toArray())
    }
  } catch (error) {
    const code = String(codeOf(error) ?? 'unknown error')
    throw fileProblem(path, REASONS[code] ?? `can't be read (${code}).`)
  }
  if (bytes === undefined || bytes.length > MOST_BYTES) throw fileProblem(path, TOO_LARGE)
  return bytes
}

/**
 * Replaces a file in one step, keeping its mode and owner, unless it no longer holds `expected`. Editors take no lock,
 * so that is checked after the slow part, right before the rename.
 */
export async function replaceIfUnchanged(path: string, expected: Buffer, bytes: Buffer): Promise<boolean> {
  if (bytes.length > MOST_BYTES) throw fileProblem(path, 'would be larger than 64 MB, which is the limit.')
  await access(path, constants.W_OK)
  const { mode, uid, gid } = await stat(path)
  const staged = `${path}.${randomBytes(6).toString('hex')}.tmp`
  try {
    const handle = await open(staged, 'wx', 0o600)
    try {
      await handle.writeFile(bytes)
      // Only root may give a file away. Anyone else keeps at least the group, if they are in it.
      await handle.chown(uid, gid).catch(() => handle.chown(-1, gid).catch(() => {}))
      await handle.chmod(mode)
      await handle.sync()
    } finally {
      await handle.close()
    }
    if (!expected.equals(await readBytes(path))) return false
    await rename(staged, path)
    return true
  } finally {
    await rm(staged, { force: true })
  }
}
