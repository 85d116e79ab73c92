import { execFile } from 'node:child_process'
import { bundled } from '../support/bundle.js'

/** The command as a process of its own. Where the process is not the subject, `command.ts` is far quicker. */
export function useTenantry() {
  const main = bundled(new URL('../../src/cli/main.ts', import.meta.url))

  function start(cwd, program, args, env = {}) {
    const { PATH, NODE_COMPILE_CACHE } = process.env
    let child
    const ended = new Promise<{ code; stdout: string; stderr: string }>((resolve) => {
      child = execFile(
        program,
        args,
        { cwd, maxBuffer: 2 ** 26, env: { PATH, NODE_COMPILE_CACHE, ...env } },
        (error, stdout, stderr) => resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
      )
    })
    return Object.assign(ended, { child, kill: () => child.kill('SIGKILL') })
  }
  const run = ({ folder: cwd }, args, env?) => start(cwd, process.execPath, [main, ...args], env)
  return {
    main,
    start,
    run,
    async json(deployment, args, env?) {
      const { code, stdout } = await run(deployment, [...args, '--json'], env)
      return { code, ...JSON.parse(stdout) }
    },
  }
}
