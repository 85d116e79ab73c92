import { inParallel } from '../../async.js'
import { routeOf } from '../../config/conflicts/resources.js'
import type { TenantRecord } from '../../config/types.js'
import { explain } from '../../postgres/sqlstates.js'
import { centralWiring } from '../central/central-wiring.js'
import { readMigrationFolder } from '../migrations/migration-files.js'
import { survey } from '../migrations/survey.js'
import { strayWarnings } from '../migrations/warnings.js'
import { concurrencyWithin } from '../parallel.js'
import { groupBy, targetsOf } from '../places/migration-target.js'
import { tenantsInCentral } from '../places/not-central.js'
import type { Wiring } from '../types.js'
import { checkCapacity } from './capacity.js'
import { driftFindings } from './drift/drift-findings.js'
import type { Finding } from './finding.js'
import { spellingFindings } from './isolation.js'
import { checkLeftovers } from './leftovers.js'
import { checkMigrations } from './migrations.js'
import { type Probe, probe, usesOf } from './probe.js'
import { checkCatalog, checkSharing, checkTls } from './servers.js'

export interface Diagnosis {
  tenants: number
  /** Errors first. Tenants with the same problem share one. */
  findings: Finding[]
}

/** Looks at the central database and at every tenant's, and changes nothing. `processes` is how many serve at once. */
export async function diagnose(wiring: Wiring, processes: number): Promise<Diagnosis> {
  const { central } = wiring.directory.deployment
  const ofTenants = await examine(wiring, processes)
  const ofCentral = central ? (await examine(centralWiring(wiring, central), processes)).findings : []
  const leftovers = await checkLeftovers(wiring, ofTenants.reached)
  const findings = [...ofCentral, ...(await checkCentralIsApart(wiring)), ...ofTenants.findings, ...leftovers]
  const merged = [...groupBy(findings, ({ problem, fix }) => problem + fix).values()].map((alike) => ({
    ...alike[0],
    tenants: [...new Set(alike.flatMap(({ tenants }) => tenants))],
  }))
  return { tenants: ofTenants.tenants, findings: merged.sort((a, b) => a.severity.localeCompare(b.severity)) }
}

async function checkCentralIsApart(wiring: Wiring): Promise<Finding[]> {
  if (wiring.directory.deployment.central === undefined) return []
  const tenants = await tenantsInCentral(wiring, await wiring.directory.list())
  const problem = 'A connection string of these tenants leads to the central database, where no tenant may live.'
  const fix = 'Move the tenants, or the central database, elsewhere. Until then, their statements are refused.'
  return tenants.length > 0 ? [{ severity: 'error', check: 'shared-database', tenants, problem, fix }] : []
}

async function examine(wiring: Wiring, processes: number): Promise<Diagnosis & { reached: TenantRecord[] }> {
  const { directory, databases } = wiring
  const { migrations, pool } = directory.deployment
  const concurrency = concurrencyWithin(pool)
  const records = await directory.list()

  const probes: Probe[] = []
  const byUrl = [...groupBy(records.flatMap(usesOf), ({ url }) => url).values()]
  await inParallel(byUrl.entries(), concurrency, async ([index, uses]) => {
    probes[index] = await probe(wiring, uses)
  })
  const sightings = new Map(probes.flatMap(({ uses, reached }) => (reached ? [[routeOf(uses[0].url), reached]] : [])))
  const findings = [
    ...probes.flatMap((each) => each.findings),
    ...checkSharing(probes, sightings),
    ...(await checkCatalog(wiring, probes)),
    ...checkTls(records.flatMap(usesOf), directory.neighbours().catalog),
    ...checkCapacity(probes, pool.maxConnections, processes),
  ]

  const failedUses = probes.flatMap(({ uses, reached }) => (reached ? [] : uses))
  const unreached = new Set(failedUses.filter(({ key }) => !key.startsWith('databases.')).map(({ record }) => record))
  const reached = records.filter((record) => !unreached.has(record))
  const targets = targetsOf(reached, reached, sightings)
  await inParallel(targets, concurrency, async (target) => {
    findings.push(...(await spellingFindings(databases, target)))
  })
  try {
    const { files, strays } = await readMigrationFolder(migrations)
    for (const warning of strayWarnings(strays)) findings.push({ severity: 'warning', ...warning })
    const surveys = await survey(databases, migrations === undefined ? [] : targets, files, { concurrency, sightings })
    for (const found of surveys) findings.push(...checkMigrations(found))
    findings.push(...(await driftFindings(databases, surveys, files, concurrency)))
  } catch (error) {
    const fix = 'Correct "migrations" or "central.migrations" in the tenants file, or the folder that it names.'
    findings.push({ severity: 'error', check: 'migrations', tenants: [], problem: explain(error), fix })
  }
  return { tenants: records.length, findings, reached }
}
