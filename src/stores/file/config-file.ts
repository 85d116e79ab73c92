import { createHash } from 'node:crypto'
import { realpath, stat } from 'node:fs/promises'
import { dirname } from 'node:path'
import { SerialQueue } from '../../async.js'
import { type CheckedFile, checkFile, type FileMemory } from '../../config/checks/check-file.js'
import { decode, encode } from '../../config/jsonc/encoding.js'
import { runInSlices } from '../../config/pausable.js'
import { isOwnError } from '../../errors.js'
import { codeOf } from '../../postgres/sqlstates.js'
import { timings } from '../../timings.js'
import { poll } from '../following.js'
import type { Apply } from '../source.js'
import { fileProblem, readBytes, replaceIfUnchanged } from './disk.js'
import { lock } from './lock.js'

export interface OpenFile {
  /** With symlinks followed, so that every process locks and reserves in one place. */
  readonly realPath: string
  readonly text: string
  save(text: string): Promise<void>
}

const MOST_ATTEMPTS = 5

class EditedMeanwhile extends Error {}

/** The tenants file on disk. Readings and writes take turns, so the last to be applied is the newest. */
export class ConfigFile {
  readonly #queue = new SerialQueue()
  /** Of the bytes in force. */
  #applied: string | undefined
  /** Of what was read last, good or not, so that a broken edit is told once. */
  #seen: string | undefined
  #memory: FileMemory | undefined
  #stopWatching: (() => void) | undefined

  constructor(
    readonly path: string,
    private readonly hasStore: boolean,
  ) {}

  load(apply: Apply): Promise<void> {
    return this.#queue.run(async () => this.#adopt(await readBytes(this.path), apply))
  }

  watch(apply: Apply, failed: (error: unknown) => void): void {
    const check = async () => {
      const bytes = await readBytes(this.path).catch((error: Error) => error)
      const seen = bytes instanceof Error ? bytes.message : digestOf(bytes)
      if (seen === this.#seen) return
      this.#seen = seen
      if (bytes instanceof Error) throw bytes
      await this.#adopt(bytes, apply)
    }
    this.#stopWatching = watchFile(this.path, () => this.#queue.run(check).catch(failed))
  }

  /** Calls `fn` with the file locked and in force, and again if it was edited by hand before `fn` saved it. */
  edit<T>(apply: Apply, fn: (file: OpenFile) => Promise<T>): Promise<T> {
    return this.#queue.run(async () => {
      for (let attempt = 1; attempt <= MOST_ATTEMPTS; attempt++) {
        try {
          return await this.#editOnce(apply, fn)
        } catch (error) {
          if (!(error instanceof EditedMeanwhile)) throw this.#explain(error)
        }
      }
      throw fileProblem(this.path, 'keeps being changed by something else, and was left as it is. Try again.')
    })
  }

  close(): Promise<void> {
    this.#stopWatching?.()
    return this.#queue.idle()
  }

  async #editOnce<T>(apply: Apply, fn: (file: OpenFile) => Promise<T>): Promise<T> {
    const realPath = await realpath(this.path)
    // A lock that was lost is no danger: the file is compared before it is replaced.
    const unlock = await lock(realPath)
    try {
      const bytes = await readBytes(realPath)
      if (digestOf(bytes) !== this.#applied) await this.#adopt(bytes, apply)
      const { text, encoding } = this.#decode(bytes)
      const save = async (edited: string) => {
        const checked = await this.#check(edited)
        const editedBytes = encode(edited, encoding)
        if (!(await replaceIfUnchanged(realPath, bytes, editedBytes))) throw new EditedMeanwhile()
        await this.#adopt(editedBytes, apply, checked)
      }
      return await fn({ realPath, text, save })
    } finally {
      await unlock()
    }
  }

  async #adopt(bytes: Buffer, apply: Apply, checked?: CheckedFile): Promise<void> {
    this.#seen = digestOf(bytes)
    const { config, memory } = checked ?? (await this.#check(this.#decode(bytes).text))
    await apply(config)
    this.#memory = memory
    this.#applied = this.#seen
  }

  #decode(bytes: Buffer) {
    const decoded = decode(bytes)
    if ('message' in decoded) throw fileProblem(this.path, decoded.message, decoded.line)
    return decoded
  }

  #check(text: string): Promise<CheckedFile> {
    const origin = { folder: dirname(this.path), hasStore: this.hasStore }
    return runInSlices(checkFile(text, this.path, origin, this.#memory))
  }

  #explain(error: unknown): unknown {
    const code = String(codeOf(error))
    if (isOwnError(error) || !/^E[A-Z]+$/.test(code)) return error
    const fix = 'The file and its folder must exist and be writable. Where they are read-only, use a catalog.'
    return fileProblem(this.path, `can't be written (${code}). ${fix}`)
  }
}

function digestOf(bytes: Buffer): string {
  return createHash('sha256').update(bytes).digest('base64')
}

/**
 * Calls `check` whenever the file may have changed, and gives the function that stops. It polls, because `fs.watch`
 * loses a file that is replaced, misses a swapped symlink above it, and hears nothing on many mounted volumes.
 */
function watchFile(path: string, check: () => Promise<void>): () => void {
  let last: string | undefined
  let quietTicks = 0
  let restlessTicks = 0
  let isStopped = false
  const ticksToSettle = Math.ceil(timings.fileTimeGrainMs / timings.filePollMs)

  const stop = poll(timings.filePollMs, async () => {
    const signature = await stat(path).then(
      ({ dev, ino, size, mtimeMs, ctimeMs }) => [dev, ino, size, mtimeMs, ctimeMs].join(),
      () => 'missing',
    )
    quietTicks = signature === last ? quietTicks + 1 : 0
    restlessTicks = signature === last ? 0 : restlessTicks + 1
    last = signature
    // One quiet tick lets an editor finish. A file that never rests is still read now and then.
    const isDue = quietTicks === 1 || quietTicks === ticksToSettle || restlessTicks % 4 === 3
    if (isDue && !isStopped) await check()
  })

  return () => {
    isStopped = true
    stop()
  }
}
