import { execFile } from 'node:child_process'
import { cpSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { afterAll, beforeAll } from 'vitest'

const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

/** Compiles the command once for a test file, since a loader would slow each of its many starts. */
export function useTenantry() {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-cli-'))
  const main = join(folder, 'dist/cli/main.js')
  beforeAll(async () => {
    cpSync(inProject('package.json'), join(folder, 'package.json'))
    symlinkSync(inProject('node_modules'), join(folder, 'node_modules'))
    const flags = ['--project', inProject('.'), '--outDir', join(folder, 'dist'), '--noCheck', '--declaration', 'false']
    await promisify(execFile)(inProject('node_modules/.bin/tsc'), flags)
  })
  afterAll(() => rmSync(folder, { recursive: true }))

  function start(cwd, program, args, env = {}) {
    let child
    const ended = new Promise<{ code; stdout: string; stderr: string }>((resolve) => {
      child = execFile(
        program,
        args,
        { cwd, maxBuffer: 2 ** 26, env: { PATH: process.env.PATH, ...env } },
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
