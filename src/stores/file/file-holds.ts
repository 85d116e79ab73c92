import { readFile, realpath, rename, rm, writeFile } from 'node:fs/promises'
import { SerialQueue } from '../../async.js'
import { timings } from '../../timings.js'
import { type HoldStore, type HoldsListener, type HoldTimes, timesOf, withHold } from '../hold-store.js'
import type { Apply } from '../source.js'
import type { ConfigFile } from './config-file.js'
import { codeOf } from './disk.js'

const SUFFIX = '.holds'

/** The holds are in a small file beside the tenants file, which is there only while a tenant is held. */
export class FileHolds implements HoldStore {
  readonly noticeMs = 3 * timings.fileHoldsPollMs
  readonly #queue = new SerialQueue()
  #heard: HoldTimes = new Map()
  #poll: NodeJS.Timeout | undefined

  constructor(
    private readonly file: ConfigFile,
    private readonly apply: Apply,
    private readonly listener: HoldsListener,
  ) {}

  async watch(): Promise<void> {
    // A file that can't be read now is read again soon, and a hold that is not renewed lapses.
    const follow = () => this.#follow(false).catch(() => {})
    await follow()
    this.#poll = setTimeout(() => follow().then(() => this.#poll?.refresh()), timings.fileHoldsPollMs).unref()
  }

  async write(id: string, ms: number): Promise<void> {
    await this.file.edit(this.apply, async ({ realPath }) => {
      const path = realPath + SUFFIX
      const holds = withHold(await readHolds(path), id, ms, Date.now())
      if (!holds) return rm(path, { force: true })
      await rm(`${path}.tmp`, { force: true })
      await writeFile(`${path}.tmp`, JSON.stringify(holds), { flag: 'wx' })
      await rename(`${path}.tmp`, path)
    })
    await this.#follow(false)
  }

  read(): Promise<void> {
    return this.#follow(true)
  }

  close(): Promise<void> {
    clearTimeout(this.#poll)
    this.#poll = undefined
    return this.#queue.idle()
  }

  #follow(withTenants: boolean): Promise<void> {
    return this.#queue.run(async () => {
      const holds = await readHolds((await realpath(this.file.path)) + SUFFIX)
      const hasEnded = [...this.#heard.keys()].some((id) => !holds.has(id))
      try {
        // The watcher of the tenants file may not have seen the switch yet.
        if (hasEnded || withTenants) await this.file.load(this.apply)
      } finally {
        this.#heard = holds
        this.listener(holds)
      }
    })
  }
}

async function readHolds(path: string): Promise<HoldTimes> {
  try {
    return timesOf(JSON.parse(await readFile(path, 'utf8')), Date.now())
  } catch (error) {
    if (error instanceof SyntaxError || codeOf(error) === 'ENOENT') return new Map()
    throw error
  }
}
