import { stat } from 'node:fs/promises'
import { timings } from '../../timings.js'

/** Some file systems keep times to two seconds, so a second save within them may leave `stat` as it was. */
const TICKS_TO_SETTLE = 2200 / timings.filePollMs

/**
 * Calls `check` whenever the file may have changed, and gives the function that stops. It polls, because `fs.watch`
 * loses a file that is replaced, misses a swapped symlink above it, and hears nothing on many mounted volumes.
 */
export function watchFile(path: string, check: () => Promise<void>): () => void {
  let last: string | undefined
  let quietTicks = 0
  let restlessTicks = 0
  let isStopped = false

  const timer = setTimeout(async () => {
    const signature = await stat(path).then(
      ({ dev, ino, size, mtimeMs, ctimeMs }) => [dev, ino, size, mtimeMs, ctimeMs].join(),
      () => 'missing',
    )
    quietTicks = signature === last ? quietTicks + 1 : 0
    restlessTicks = signature === last ? 0 : restlessTicks + 1
    last = signature
    // One quiet tick lets an editor finish. A file that never rests is still read now and then.
    const isDue = quietTicks === 1 || quietTicks === TICKS_TO_SETTLE || restlessTicks % 4 === 3
    if (isDue && !isStopped) await check()
    if (!isStopped) timer.refresh()
  }, timings.filePollMs).unref()

  return () => {
    isStopped = true
    clearTimeout(timer)
  }
}
