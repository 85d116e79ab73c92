import { inParallel } from '../../async.js'
import { routeOf } from '../../config/conflicts/resources.js'
import type { TenantRecord } from '../../config/types.js'
import { explain } from '../../postgres/sqlstates.js'
import { onCentral } from '../migrations/central.js'
import { readMigrationFolder } from '../migrations/migration-files.js'
import { refusalOf } from '../migrations/plan.js'
import { readTargetStates, type TargetState } from '../migrations/target-state.js'
import { strayWarnings } from '../migrations/warnings.js'
import { concurrencyWithin, groupBy, operate } from '../operation.js'
import { tenantsInCentral } from '../places/identity.js'
import { targetsOf } from '../places/migration-target.js'
import type { Operation, Wiring } from '../types.js'
import { driftFindings } from './drift/drift-findings.js'
import { type Finding, idsOf } from './finding.js'
import { spellingFindings } from './isolation.js'
import { checkLeftovers } from './leftovers.js'
import { type Probe, probe, probeFindings, usesOf } from './probe.js'
import { roleFindings } from './roles.js'
import { checkCapacity, checkCatalog, checkSharing, checkTls } from './servers.js'

export interface Diagnosis {
  tenants: number
  /** Errors first. Tenants with the same problem share one. */
  findings: Finding[]
}

/** Looks at the central database and at every tenant's, and changes nothing. `processes` is how many serve at once. */
export const diagnose = (wiring: Wiring, processes: number) =>
  operate(wiring, (operation) => examineAll(operation, processes))

async function examineAll(operation: Operation, processes: number): Promise<Diagnosis> {
  const { central } = operation.directory.deployment
  const ofTenants = await examine(operation, processes)
  const ofCentral = central ? (await examine(onCentral(operation, central), processes)).findings : []
  const leftovers = await checkLeftovers(operation, ofTenants.reached)
  const findings = [...ofCentral, ...(await checkCentralIsApart(operation)), ...ofTenants.findings, ...leftovers]
  const merged = [...groupBy(findings, ({ problem, fix }) => problem + fix).values()].map((alike) => ({
    ...alike[0],
    tenants: [...new Set(alike.flatMap(({ tenants }) => tenants))],
  }))
  return { tenants: ofTenants.tenants, findings: merged.sort((a, b) => a.severity.localeCompare(b.severity)) }
}

async function checkCentralIsApart(operation: Operation): Promise<Finding[]> {
  if (operation.directory.deployment.central === undefined) return []
  const tenants = await tenantsInCentral(operation, await operation.directory.list())
  const problem = 'A connection string of these tenants leads to the central database, where no tenant may live.'
  const fix = 'Move the tenants, or the central database, elsewhere. Until then, their statements are refused.'
  return tenants.length > 0 ? [{ severity: 'error', check: 'shared-database', tenants, problem, fix }] : []
}

async function examine(operation: Operation, processes: number): Promise<Diagnosis & { reached: TenantRecord[] }> {
  const { directory, sessions } = operation
  const { migrations, pool } = directory.deployment
  const concurrency = concurrencyWithin(pool)
  const records = await directory.list()

  const probes: Probe[] = []
  const byUrl = [...groupBy(records.flatMap(usesOf), ({ url }) => url).values()]
  await inParallel(byUrl.entries(), concurrency, async ([index, uses]) => {
    probes[index] = await probe(operation, uses)
  })
  const identities = new Map(probes.flatMap(({ uses, reached }) => (reached ? [[routeOf(uses[0].url), reached]] : [])))
  const findings = [
    ...probeFindings(probes),
    ...checkSharing(probes, identities),
    ...(await checkCatalog(operation, probes)),
    ...checkTls(records.flatMap(usesOf), directory.neighbours().catalog),
    ...checkCapacity(probes, pool.maxConnections, processes),
  ]

  const failedUses = probes.flatMap(({ uses, reached }) => (reached ? [] : uses))
  const unreached = new Set(failedUses.filter(({ key }) => !key.startsWith('databases.')).map(({ record }) => record))
  const reached = records.filter((record) => !unreached.has(record))
  const withoutAdmin = new Set(
    failedUses.filter(({ key }) => key === 'adminConnectionString').map(({ record }) => record),
  )
  findings.push(
    ...(await roleFindings(
      operation,
      records.filter((record) => !withoutAdmin.has(record)),
    )),
  )
  const targets = targetsOf(reached, reached, identities)
  await inParallel(targets, concurrency, async (target) => {
    findings.push(...(await spellingFindings(sessions, target)))
  })
  try {
    const { files, strays } = await readMigrationFolder(migrations)
    for (const warning of strayWarnings(strays)) findings.push({ severity: 'warning', ...warning })
    const states = await readTargetStates(sessions, migrations === undefined ? [] : targets, files, {
      concurrency,
      identities,
    })
    for (const found of states) findings.push(...checkMigrations(found))
    findings.push(...(await driftFindings(sessions, states, files, concurrency)))
  } catch (error) {
    const fix = 'Correct "migrations" or "central.migrations" in the tenants file, or the folder that it names.'
    findings.push({ severity: 'error', check: 'migrations', tenants: [], problem: explain(error), fix })
  }
  return { tenants: records.length, findings, reached }
}

const RUN_MIGRATE = 'Run: tenantry migrate'

function checkMigrations(found: TargetState): Finding[] {
  const { target, pending, edited, unknown, unsettled, inherited, inheritedFrom, doubt, error } = found
  const findings: Finding[] = []
  const add = (severity: Finding['severity'], problem: string, fix: string) =>
    findings.push({ severity, check: 'migrations', tenants: idsOf(target.records), problem, fix })
  const tags = (files: TargetState['pending']) => files.map(({ tag }) => tag).join(', ')

  if (error !== undefined) {
    add('error', `Can't tell which migrations were applied: ${explain(error)}`, 'Correct adminConnectionString.')
    return findings
  }
  const refusal = refusalOf(target.record, pending)
  if (doubt) add('error', doubt, 'Do as it says, then run: tenantry migrate')
  else if (refusal) add('error', refusal, 'Change the files as it says, then run: tenantry migrate')
  else if (pending.length > 0) add('error', `Pending: ${tags(pending)}.`, RUN_MIGRATE)
  else if (inherited.length > 0) {
    add('warning', `Only the ledger ${inheritedFrom.join(' and ')} records ${tags(inherited)}.`, RUN_MIGRATE)
  } else if (unsettled) add('warning', 'A schema, a grant or forced row security is missing.', RUN_MIGRATE)
  if (edited.length > 0) {
    add(
      'warning',
      `Edited after it was applied, and never run again: ${tags(edited)}.`,
      'Restore the file from version control, and put the change in a new migration.',
    )
  }
  if (unknown > 0) {
    add(
      'warning',
      `The ledger records ${unknown === 1 ? 'a migration' : `${unknown} migrations`} that the folder lacks.`,
      'Deploy the newer code, or restore the missing files and their journal entries.',
    )
  }
  return findings
}
