import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { json } from '../../cli/command.js'

/** What `tenantry doctor` says of the servers' capacity for this tenants file. */
export async function capacityFindings(config) {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-capacity-'))
  try {
    writeFileSync(join(folder, 'tenants.json'), JSON.stringify(config))
    const { findings } = await json({ folder }, ['doctor'])
    return findings.filter(({ check }) => check === 'capacity')
  } finally {
    rmSync(folder, { recursive: true })
  }
}
