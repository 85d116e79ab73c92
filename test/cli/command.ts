import { execFileSync } from 'node:child_process'
import { vi } from 'vitest'
import { SerialQueue } from '../../src/async.js'
import { run } from '../../src/cli/program.js'

/** The folder, the environment and the output belong to the whole process, so commands take turns. */
const turns = new SerialQueue()

/** Runs a command in this process, which spares it the start of one. `useTenantry` starts the real program. */
export function command({ folder }, args, env = {}) {
  return turns.run(async () => {
    const [home, variables] = [process.cwd(), { ...process.env }]
    const output = { stdout: '', stderr: '' }
    const spies = Object.keys(output).map((name) =>
      vi.spyOn(process[name], 'write').mockImplementation((text) => {
        output[name] += text
        return true
      }),
    )
    try {
      process.chdir(folder)
      Object.assign(process.env, env)
      return { code: await run(args), ...output }
    } finally {
      for (const spy of spies) spy.mockRestore()
      for (const name of Object.keys(process.env)) if (!(name in variables)) delete process.env[name]
      Object.assign(process.env, variables)
      process.chdir(home)
    }
  })
}

/** The command's JSON document, with its exit code. */
export async function json(deployment, args, env?) {
  const { code, stdout } = await command(deployment, [...args, '--json'], env)
  return { code, ...JSON.parse(stdout) }
}

/** Runs a fix as it was printed. A shell splits it into words, and fills in its variables. */
export function paste(deployment, fix, env = {}) {
  const script = `tenantry() { printf '%s\\0' "$@"; }; ${fix}`
  const words = execFileSync('sh', ['-c', script], { env: { PATH: process.env.PATH, ...env }, encoding: 'utf8' })
  return command(deployment, words.split('\0').slice(0, -1), env)
}
