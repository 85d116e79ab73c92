import { execFile } from 'node:child_process'
import { cpSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { root } from '../docs/pages.js'

// What npm tells its scripts about this project must not steer the npm of another.
export const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local)/.test(name)),
)

export const run = (cwd, command, ...args) =>
  new Promise<string>((resolve, reject) =>
    execFile(command, args, { cwd, env }, (error, stdout) =>
      error ? reject(new Error(error.message + stdout)) : resolve(stdout),
    ),
  )

/** Packs the package into `folder`. It is packed from a copy, because packing builds, and `dist/` may be in use. */
export async function pack(folder) {
  const checkout = join(folder, 'checkout')
  const filter = (path) => !/(^|\/)(node_modules|dist|\.git|\.data|\.generated-\w+)$/.test(path)
  cpSync(root, checkout, { recursive: true, filter })
  symlinkSync(join(root, 'node_modules'), join(checkout, 'node_modules'))
  const flags = ['--json', '--silent', '--ignore-scripts=false', '--pack-destination', folder]
  const [packed] = Object.values(JSON.parse(await run(checkout, 'npm', 'pack', ...flags)))
  return { checkout, tarball: join(folder, packed.filename), files: packed.files.map(({ path }) => path) }
}
