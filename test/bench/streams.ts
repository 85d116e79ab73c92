import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { startServer } from '../support/server.js'

const WAYS = {
  copy: '`readable()`, in a heap of 48 MB',
  cursor: '`cursor(1000)`, in a heap of 48 MB',
  whole: 'One `await`, for comparison',
}
const ROWS = [100_000, 1_000_000]
/** V8 would otherwise let its heap grow with garbage, which says nothing of what a stream keeps. */
const SMALL_HEAP = '--max-old-space-size=48'

/** The peak memory of a process that sends a CSV to an HTTP client, for a number of rows and for ten times as many. */
export async function measureStreams() {
  const server = await startServer()
  const program = fileURLToPath(new URL('stream-server.js', import.meta.url))
  try {
    const results = []
    for (const way of Object.keys(WAYS)) {
      const runs = []
      for (const rows of ROWS) {
        const { stdout } = await promisify(execFile)(process.execPath, [
          ...(way === 'whole' ? [] : [SMALL_HEAP]),
          program,
          `${server.url}/postgres`,
          way,
          rows,
        ])
        const run = JSON.parse(stdout)
        if (run.lines !== rows) throw new Error(`The client got ${run.lines} lines, and not ${rows}.`)
        runs.push(run)
      }
      results.push({ way, runs, ratio: runs[1].peakBytes / runs[0].peakBytes })
    }
    return results
  } finally {
    await server.destroy()
  }
}

export function streamsTable(results) {
  const megabytes = ({ peakBytes }) => `${Math.round(peakBytes / 2 ** 20)} MB`
  return [
    `| A CSV over HTTP, by | ${ROWS.map((rows) => `Peak memory, ${rows.toLocaleString('en')} rows`).join(' | ')} |`,
    '| --- | --- | --- |',
    ...results.map(({ way, runs }) => `| ${WAYS[way]} | ${runs.map(megabytes).join(' | ')} |`),
  ].join('\n')
}

export function streamsVerdicts(results) {
  return results
    .filter(({ way }) => way !== 'whole')
    .map(({ way, ratio }) => {
      const what = `Peak memory of a ${way} with ten times the rows, times`
      return `${ratio <= 1.25 ? 'met   ' : 'MISSED'}  ${what}: ${ratio.toFixed(2)}, at most 1.25`
    })
}
