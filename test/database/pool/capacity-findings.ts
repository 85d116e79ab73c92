import { execFile } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { bundled } from '../../support/bundle.js'

const main = new URL('../../../src/cli/main.ts', import.meta.url)

/** What `tenantry doctor` says of the servers' capacity for this tenants file. */
export async function capacityFindings(config) {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-capacity-'))
  try {
    const file = join(folder, 'tenants.json')
    writeFileSync(file, JSON.stringify(config))
    const args = [bundled(main), 'doctor', '--config', file, '--json']
    const { stdout } = await promisify(execFile)(process.execPath, args)
    return JSON.parse(stdout).findings.filter(({ check }) => check === 'capacity')
  } finally {
    rmSync(folder, { recursive: true })
  }
}
