import type { MigrationProgress } from '../operations/create-operations.js'
import { isTerminal } from './terminal.js'

const WIDEST = 30
const CLEAR_TO_END = '\x1b[K'

/** One line that is drawn over and over. Where `stream` is no terminal, nothing is written. */
export function createProgressBar(stream: NodeJS.WriteStream) {
  let failed = 0
  let drawnAt = 0
  const draw = (line: string) => {
    // A line that wraps can't be drawn over.
    if (isTerminal(stream)) stream.write(`\r${line.slice(0, (stream.columns || 80) - 1)}${CLEAR_TO_END}`)
  }
  return {
    start: () => draw('Migrating...'),
    advance({ done, total, target }: MigrationProgress) {
      if (target.status === 'failed') failed++
      if (done < total && performance.now() - drawnAt < 50) return
      drawnAt = performance.now()
      const figures = `${done}/${total}${failed > 0 ? `, ${failed} failed` : ''}`
      const width = Math.max(5, Math.min(WIDEST, (stream.columns || 80) - 2 * String(total).length - 20))
      const filled = Math.floor((done / total) * width)
      draw(`[${'#'.repeat(filled)}${'-'.repeat(width - filled)}] ${figures}  ${target.tenants[0]}`)
    },
    end: () => draw(''),
  }
}
