import type { MigrationFile } from '../migrations/migration-files.js'
import type { TransferProgress, TransferStep } from '../transfer-types.js'
import type { Operation } from '../types.js'

/** What every part of one export, import, clone or move works with. */
export interface Transfer extends Operation {
  files: readonly MigrationFile[]
  signal: AbortSignal | undefined
  /** Tells the caller's `onProgress`. It never rejects. */
  report(step: TransferStep, details?: Partial<TransferProgress>): Promise<void>
  /** For the result, and for the log. */
  warn(message: string): void
}

const REPORT_EVERY_BYTES = 1 << 20

/** Gives a function that passes each table's bytes on, and reports how far the copy has come. */
export function copyMeter({ report }: Transfer, total: number) {
  let done = 0
  let bytes = 0
  return async function* (table: string, chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    let reported = bytes
    await report('copy', { table, done, total, bytes })
    for await (const chunk of chunks) {
      yield chunk
      bytes += chunk.length
      if (bytes - reported < REPORT_EVERY_BYTES) continue
      reported = bytes
      await report('copy', { table, done, total, bytes })
    }
    if (++done === total) await report('copy', { table, done, total, bytes })
  }
}
