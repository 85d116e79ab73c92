import type { MigrationProgress } from '../operations/migration-types.js'
import type { TransferProgress, TransferStep } from '../operations/move-types.js'
import { count, isTerminal, plain } from './terminal.js'

const WIDEST = 30
const CLEAR_TO_END = '\x1b[K'
const REDRAW_MS = 50

const STEPS: Record<Exclude<TransferStep, 'copy' | 'catch-up'>, string> = {
  check: 'Checking...',
  build: 'Building the new place...',
  hold: 'Telling the serving processes...',
  fence: 'Waiting for open transactions...',
  compare: 'Building indexes and comparing...',
  migrate: 'Migrating...',
  switch: 'Switching...',
  release: 'Releasing requests...',
}

/** One line that is drawn over and over. Where `stream` is no terminal, nothing is written. */
function createLine(stream: NodeJS.WriteStream) {
  let drawnAt = 0
  const draw = (line: string) => {
    // A line that wraps can't be drawn over.
    if (isTerminal(stream)) stream.write(`\r${line.slice(0, (stream.columns || 80) - 1)}${CLEAR_TO_END}`)
  }
  const drawBar = (done: number, total: number, text: string) => {
    if (done < total && performance.now() - drawnAt < REDRAW_MS) return
    drawnAt = performance.now()
    const width = Math.max(5, Math.min(WIDEST, (stream.columns || 80) - 2 * String(total).length - 20))
    const filled = Math.floor((done / total) * width)
    draw(`[${'#'.repeat(filled)}${'-'.repeat(width - filled)}] ${done}/${total}${text}`)
  }
  return { draw, drawBar }
}

export function createProgressBar(stream: NodeJS.WriteStream) {
  const { draw, drawBar } = createLine(stream)
  let failed = 0
  return {
    start: () => draw('Migrating...'),
    advance({ done, total, target }: MigrationProgress) {
      if (target.status === 'failed') failed++
      drawBar(done, total, `${failed > 0 ? `, ${failed} failed` : ''}  ${target.tenants[0]}`)
    },
    end: () => draw(''),
  }
}

export function createTransferBar(stream: NodeJS.WriteStream) {
  const { draw, drawBar } = createLine(stream)
  return {
    advance({ step, table = '', done, total, bytes, behind = 0 }: TransferProgress) {
      if (step === 'copy') drawBar(done, total, `, ${(bytes / 1e6).toFixed(1)} MB  ${plain(table)}`)
      else if (step === 'catch-up') draw(`Catching up: ${count(behind, 'change')} behind...`)
      else draw(STEPS[step])
    },
    end: () => draw(''),
  }
}
