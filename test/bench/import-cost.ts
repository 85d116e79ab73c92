import { execFileSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { summaries } from './race.js'

const PROBE = fileURLToPath(new URL('import-probe.js', import.meta.url))

/** Each sample is a new process, which loads Fastify, the other peers and then the package. */
export function measureImport(_data, { rounds }) {
  return ['import', 'require'].map((way) => {
    const samples = Array.from({ length: rounds }, () => {
      const { fastify, ours } = JSON.parse(
        execFileSync(process.execPath, ['--expose-gc', PROBE, way], { encoding: 'utf8' }),
      )
      return { fastify, ours, ratio: ours / fastify }
    })
    return { way, ...summaries(samples) }
  })
}
