import { execFile } from 'node:child_process'
import { createHash } from 'node:crypto'
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { lock } from 'proper-lockfile'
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

const KEPT = join(root, 'node_modules/.cache/fastify-tenantry-pack')

/** All that `npm pack` reads. */
const INPUTS = [
  'src',
  'build.js',
  'tsconfig.json',
  'package.json',
  'package-lock.json',
  '.gitignore',
  'README.md',
  'tenants.schema.json',
]

function digestOfInputs() {
  const hash = createHash('sha256').update(process.version)
  const paths = [...INPUTS, ...readdirSync(join(root, 'src'), { recursive: true }).map((path) => join('src', path))]
  for (const path of paths.filter((path) => statSync(join(root, path)).isFile()).sort()) {
    hash.update(`\0${path}\0`).update(readFileSync(join(root, path)))
  }
  return hash.digest('hex')
}

/** From a copy, because packing builds, and the checkout's own `dist/` may be in use. */
async function packCopy(folder, destination) {
  const checkout = join(folder, 'checkout')
  const filter = (path) => !/(^|\/)(node_modules|dist|\.git|\.data|\.generated-\w+)$/.test(path)
  cpSync(root, checkout, { recursive: true, filter })
  symlinkSync(join(root, 'node_modules'), join(checkout, 'node_modules'))
  const flags = ['--json', '--silent', '--ignore-scripts=false', '--pack-destination', destination]
  const [{ filename, files }] = Object.values(JSON.parse(await run(checkout, 'npm', 'pack', ...flags)))
  return { filename, files: files.map(({ path }) => path) }
}

/** Puts the packed package into `folder`. Test files share one tarball, which is packed again when an input has changed. */
export async function pack(folder) {
  mkdirSync(KEPT, { recursive: true })
  const release = await lock(KEPT, { stale: 60_000, retries: { retries: 1000, minTimeout: 200, maxTimeout: 200 } })
  try {
    const listing = join(KEPT, `${digestOfInputs()}.json`)
    if (!existsSync(listing)) {
      for (const name of readdirSync(KEPT)) rmSync(join(KEPT, name))
      writeFileSync(listing, JSON.stringify(await packCopy(folder, KEPT)))
    }
    const { filename, files } = JSON.parse(readFileSync(listing, 'utf8'))
    cpSync(join(KEPT, filename), join(folder, filename))
    return { tarball: join(folder, filename), files }
  } finally {
    await release()
  }
}
