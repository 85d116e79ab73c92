import { randomUUID } from 'node:crypto'
import { readdir, readFile, readlink, realpath, rename, rm, stat, utimes, writeFile } from 'node:fs/promises'
import { hostname } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { z } from 'zod'
import { SerialQueue } from '../../async.js'
import type { CheckedConfig } from '../../config/checks/check-config.js'
import { isData } from '../../config/data.js'
import { editJsonc, editWithin } from '../../config/jsonc/edit-jsonc.js'
import { parseJsonc } from '../../config/jsonc/parse-jsonc.js'
import { codeOf } from '../../postgres/sqlstates.js'
import { timings } from '../../timings.js'
import type { ChangeListener } from '../directory.js'
import { poll } from '../following.js'
import { type HoldStore, type HoldsListener, type HoldTimes, timesOf, withHold } from '../hold-store.js'
import { ListedSource } from '../listed-source.js'
import { type Reservation, reservationSchema } from '../reservations.js'
import type { Apply, Draft } from '../source.js'
import type { ConfigFile, OpenFile } from './config-file.js'
import { fileProblem } from './disk.js'

const HOLDS_SUFFIX = '.holds'
const RESERVATION_INFIX = '.creating-'

/**
 * The tenants file as a store. Beside it are a small file of holds, which is there only while a tenant is held, and one
 * for each reservation. They are written with the tenants file locked.
 */
export class FileSource extends ListedSource {
  readonly holds: HoldStore = {
    noticeMs: 3 * timings.fileHoldsPollMs,
    read: () => this.#followHolds(true),
    write: (id, ms) => this.#hold(id, ms),
  }
  readonly #holdReads = new SerialQueue()
  #heard: HoldTimes = new Map()
  #stopPolling: (() => void) | undefined

  constructor(
    private readonly file: ConfigFile,
    config: CheckedConfig,
    announce: ChangeListener,
    private readonly apply: Apply,
    private readonly onHolds: HoldsListener,
  ) {
    super(config, announce)
  }

  async open(watch: boolean): Promise<this> {
    if (!watch) return this
    // A file that can't be read now is read again soon, and a hold that is not renewed lapses.
    const follow = () => this.#followHolds(false).catch(() => {})
    await follow()
    this.#stopPolling = poll(timings.fileHoldsPollMs, follow)
    return this
  }

  write<T>(id: string, fn: (draft: Draft) => Promise<T>): Promise<T> {
    return this.file.edit(this.apply, (file) => fn(this.#draft(id, file)))
  }

  override close(): Promise<void> {
    this.#stopPolling?.()
    return this.#holdReads.idle()
  }

  async #hold(id: string, ms: number): Promise<void> {
    await this.file.edit(this.apply, async ({ realPath }) => {
      const path = realPath + HOLDS_SUFFIX
      const holds = withHold(await readHolds(path), id, ms, Date.now())
      if (!holds) return rm(path, { force: true })
      await rm(`${path}.tmp`, { force: true })
      await writeFile(`${path}.tmp`, JSON.stringify(holds), { flag: 'wx' })
      await rename(`${path}.tmp`, path)
    })
    await this.#followHolds(false)
  }

  #followHolds(withTenants: boolean): Promise<void> {
    return this.#holdReads.run(async () => {
      const holds = await readHolds((await realpath(this.file.path)) + HOLDS_SUFFIX)
      const hasEnded = [...this.#heard.keys()].some((id) => !holds.has(id))
      try {
        // The watcher of the tenants file may not have seen the switch yet.
        if (hasEnded || withTenants) await this.file.load(this.apply)
      } finally {
        this.#heard = holds
        this.onHolds(holds)
      }
    })
  }

  #draft(id: string, { realPath, text, save }: OpenFile): Draft {
    // The index is in the file's order, and an id in the file may be a variable.
    const position = [...this.index.records.keys()].indexOf(id)
    const at = ['tenants', position]
    return {
      stored: () => (position < 0 ? undefined : this.#tenantsIn(text)[position]),
      reservations: () => reservationsBeside(realPath),
      reserve: (reservation) => reserveBeside(realPath, reservation),
      create: ({ id, ...rest }) => save(editJsonc(text, ['tenants', this.index.records.size], { id, ...rest })),
      update: (_input, edits) => {
        const edit = (tenant: string) =>
          edits.reduce((source, { path, value }) => editJsonc(source, path, value), tenant)
        return save(editWithin(text, at, edit))
      },
      remove: () => save(editJsonc(text, at, undefined)),
    }
  }

  #tenantsIn(text: string): unknown[] {
    const config = parseJsonc(text, [])
    if (isData(config) && Array.isArray(config.tenants)) return config.tenants
    throw fileProblem(this.file.path, 'no longer lists the tenants.')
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

const fileSchema = z.object({ machine: z.string(), pid: z.int().positive(), reservation: reservationSchema })

async function reserveBeside(file: string, reservation: Reservation): Promise<() => Promise<void>> {
  const path = file + RESERVATION_INFIX + randomUUID()
  await writeFile(path, JSON.stringify({ machine: await machine(), pid: process.pid, reservation }), { flag: 'wx' })
  const heartbeat = setInterval(
    () => utimes(path, new Date(), new Date()).catch(() => {}),
    timings.fileReservationHeartbeatMs,
  ).unref()
  return async () => {
    clearInterval(heartbeat)
    // One that stays behind goes stale.
    await rm(path, { force: true }).catch(() => {})
  }
}

/** The reservations whose processes are alive. Removes the others. */
async function reservationsBeside(file: string): Promise<Reservation[]> {
  const names = (await readdir(dirname(file))).filter((name) => name.startsWith(basename(file) + RESERVATION_INFIX))
  const live: Reservation[] = []
  for (const path of names.map((name) => join(dirname(file), name))) {
    const reservation = await readLive(path).catch(() => undefined)
    if (reservation) live.push(reservation)
    else await rm(path, { force: true })
  }
  return live
}

async function readLive(path: string): Promise<Reservation | undefined> {
  const held = fileSchema.parse(JSON.parse(await readFile(path, 'utf8')))
  const isStale = Date.now() - (await stat(path)).mtimeMs > timings.fileReservationStaleMs
  return isStale || (held.machine === (await machine()) && !isRunning(held.pid)) ? undefined : held.reservation
}

/** Where a process id means the same process. Containers may share a host name and not their ids. */
async function machine(): Promise<string> {
  return `${hostname()} ${await readlink('/proc/self/ns/pid').catch(() => '')}`
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0)
  } catch (error) {
    return codeOf(error) !== 'ESRCH'
  }
}
