import { rmdirSync, statSync } from 'node:fs'
import { mkdir, rmdir, stat, utimes } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { backOffMs, SerialQueue } from '../../async.js'
import { codeOf } from '../../postgres/sqlstates.js'
import { timings } from '../../timings.js'
import { fileProblem } from './disk.js'

/*
 * The lock is an empty folder, `<file>.lock`, whose holder keeps touching it. One that has not been touched for ten
 * seconds belongs to a dead process. That is the protocol of proper-lockfile, which release 0.1 uses, so the two exclude
 * each other. The library itself installs signal handlers, which would end a process that wants to drain on SIGTERM.
 */

/** Waits for the right to write `file`, and gives the function that returns it. That function never rejects. */
export async function lock(file: string): Promise<() => Promise<void>> {
  const folder = `${file}.lock`
  const deadline = performance.now() + timings.fileLockWaitMs
  for (let failures = 1; !(await take(folder)); failures++) {
    if (performance.now() > deadline) {
      throw fileProblem(file, `is locked by another process that is writing it (${folder}). Try again.`)
    }
    await sleep(backOffMs(timings.fileLockBackOff, failures))
  }
  return hold(folder, (await stat(folder)).mtimeMs)
}

async function take(folder: string): Promise<boolean> {
  try {
    await mkdir(folder)
    return true
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error
  }
  try {
    if ((await stat(folder)).mtimeMs < Date.now() - timings.fileLockStaleMs) await rmdir(folder)
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error
  }
  return false
}

/** A process that stalls may lose its lock to another. It knows by the folder's time, and then leaves the folder alone. */
function hold(folder: string, takenAt: number): () => Promise<void> {
  const touches = new SerialQueue()
  let touchedAt = takenAt

  async function touch(): Promise<void> {
    if ((await stat(folder)).mtimeMs !== touchedAt) return
    await utimes(folder, new Date(), new Date())
    touchedAt = (await stat(folder)).mtimeMs
  }

  // Synchronous, because it also runs when the process exits.
  function remove(): void {
    try {
      if (statSync(folder).mtimeMs === touchedAt) rmdirSync(folder)
    } catch {
      // A lock that stays behind goes stale.
    }
  }

  const timer = setInterval(() => touches.run(touch).catch(() => {}), timings.fileLockTouchMs).unref()
  process.once('exit', remove)
  return async () => {
    clearInterval(timer)
    await touches.idle()
    process.off('exit', remove)
    remove()
  }
}
