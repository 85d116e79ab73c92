import { type ForkOptions, fork } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { bundled } from './bundle.js'

/**
 * A process that answers each `{ order, details }` with one `{ answer }`, and ends when its parent does. A script in
 * TypeScript is run from its bundle.
 */
export function startChild(script: URL, { realTimings, ...options }: ForkOptions & { realTimings?: boolean } = {}) {
  const path = script.pathname.endsWith('.ts') ? bundled(script, { realTimings }) : fileURLToPath(script)
  const child = fork(path, { execArgv: [], ...options })
  const waiting: ((answer: unknown) => void)[] = []
  const exited = new Promise((resolve) => child.once('exit', (code, signal) => resolve(signal ?? code)))
  child.on('message', ({ answer }: { answer: unknown }) => waiting.shift()?.(answer))
  return {
    exited,
    /** Answers are matched to orders by their sequence. */
    ask: (order: string, details?: unknown) =>
      new Promise((resolve, reject) => {
        waiting.push(resolve)
        exited.then((how) => reject(new Error(`The process ended (${how}) before it answered "${order}".`)))
        child.send({ order, details }, () => {})
      }),
    /** Stops the process where it is, as a long pause of its machine would. Gives the function that lets it go on. */
    freeze() {
      child.kill('SIGSTOP')
      return () => child.kill('SIGCONT')
    },
    async stop() {
      child.kill('SIGKILL')
      await exited
    },
  }
}
