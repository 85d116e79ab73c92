import { randomUUID } from 'node:crypto'
import { readdir, readFile, readlink, rm, stat, utimes, writeFile } from 'node:fs/promises'
import { hostname } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { z } from 'zod'
import { timings } from '../../timings.js'
import { type Reservation, reservationSchema } from '../reservations.js'
import { codeOf } from './disk.js'

// A reservation is a small file beside the tenants file. Both functions are called with that file locked.

const INFIX = '.creating-'

const fileSchema = z.object({ machine: z.string(), pid: z.int().positive(), reservation: reservationSchema })

export async function reserveBeside(file: string, reservation: Reservation): Promise<() => Promise<void>> {
  const path = file + INFIX + randomUUID()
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
export async function reservationsBeside(file: string): Promise<Reservation[]> {
  const names = (await readdir(dirname(file))).filter((name) => name.startsWith(basename(file) + INFIX))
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
