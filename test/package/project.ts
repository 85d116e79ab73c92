import { execFile } from 'node:child_process'
import { cpSync, mkdirSync, mkdtempSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { root } from '../docs/pages.js'
import { run } from './pack.js'

const execute = promisify(execFile)

export const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
export const installed = (name) => join(root, 'node_modules', name)
export const tool = (name) => installed(`.bin/${name}`)

/**
 * A project in `folder` that has the tarball, and only the packages that it declares. They are links to this checkout's,
 * so no registry is needed. `peers` puts another folder in a peer's place.
 */
export async function createProject(folder, tarball, { type = 'module', peers = {}, config = {} } = {}) {
  const project = mkdtempSync(join(folder, 'project-'))
  cpSync(new URL('application', import.meta.url), project, { recursive: true })
  writeFileSync(join(project, 'package.json'), JSON.stringify({ name: 'application', type }))
  writeFileSync(join(project, 'tenants.json'), `// With a comment.\n${JSON.stringify(config)}`)

  const own = join(project, 'node_modules/fastify-tenantry')
  mkdirSync(own, { recursive: true })
  await run(own, 'tar', '-xzf', tarball, '--strip-components=1')
  for (const name of [...Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies }), '@types/node']) {
    const link = join(project, 'node_modules', name)
    mkdirSync(dirname(link), { recursive: true })
    symlinkSync(peers[name] ?? installed(name), link)
  }
  return project
}

export const tenantry = (project, ...args) =>
  run(project, 'node', join('node_modules/fastify-tenantry', manifest.bin.tenantry), ...args)

/** Bundles `entry` into a folder that has no node_modules in reach, and runs it there. */
export async function runBundled(project, entry, ...flags) {
  const elsewhere = mkdtempSync(`${project}-bundle-`)
  const bundle = join(elsewhere, flags.includes('--format=esm') ? 'bundle.mjs' : 'bundle.js')
  // Anything that esbuild has to say, even a warning, goes to stderr and so fails the test.
  const { stderr } = await execute(
    tool('esbuild'),
    [entry, '--bundle', '--platform=node', `--outfile=${bundle}`, '--log-level=warning', ...flags],
    { cwd: project },
  )
  if (stderr) throw new Error(stderr)
  cpSync(join(project, 'tenants.json'), join(elsewhere, 'tenants.json'))
  return run(elsewhere, 'node', bundle)
}
