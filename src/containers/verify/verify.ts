import { setImmediate } from 'node:timers/promises'
import { settlesWithin } from '../../async.js'
import { redact } from '../../config/connection-strings/redact.js'
import type { TenantRecord } from '../../config/types.js'
import { ConfigInvalid, LifetimeViolation } from '../../errors.js'
import { type Tenant, toTenant } from '../../stores/tenant.js'
import { timings } from '../../timings.js'
import type { Name, Registration, Registrations } from '../lifetimes/registration.js'
import type { Root } from '../root.js'
import { builtInOf, type OpenResources } from '../tenant-container.js'
import { Inspection, type Shared, type Subject, Unbuilt } from './inspection.js'
import { Findings, type VerifyReport } from './report.js'

export interface VerifySetup {
  root: Root
  /** Gives a `db` that never connects. */
  open: OpenResources
  /** A tenancy that starts no jobs. */
  tenancy: unknown
}

const NOBODY: TenantRecord = {
  id: 'verify',
  name: 'verify',
  hosts: [],
  settings: {},
  status: 'active',
  isolation: 'database',
  connectionString: 'postgres://verify@verify.invalid/verify',
  adminConnectionString: undefined,
  databases: {},
  schemaName: undefined,
  sharedSchemas: [],
  sharedTables: [],
  tenantColumn: 'tenant_id',
  tenantValue: 'verify',
  limits: { connections: 1, concurrentRequests: undefined },
}

/** Builds every registration for each of `records`, or for a made-up tenant if there is none, and reports what is wrong. */
export async function verify(setup: VerifySetup, records: readonly TenantRecord[]): Promise<VerifyReport> {
  const required: Shared['required'] = new Map()
  const count = () => [...required.values()].reduce((sum, names) => sum + names.size, 0)
  // A constructor stops at its first missing name. Each further round gets past those, so a sound graph takes one.
  for (;;) {
    const before = count()
    const shared: Shared = { root: setup.root, findings: new Findings(), singletons: new Map(), required }
    await inspectAll(setup, shared, records)
    if (count() === before) return shared.findings.toReport()
  }
}

export function toError(report: VerifyReport): Error {
  const { problems } = report
  const heading = `The wiring has ${problems.length === 1 ? 'a problem' : `${problems.length} problems`}:`
  const message = [heading, ...problems.map((problem) => `  - ${problem.message}`)].join('\n')
  const violated = problems.some((problem) => problem.kind === 'lifetime')
  const error = violated ? new LifetimeViolation(message) : new ConfigInvalid(message)
  return Object.defineProperty(error, 'report', { value: report })
}

async function inspectAll(setup: VerifySetup, shared: Shared, records: readonly TenantRecord[]): Promise<void> {
  const { root } = setup
  const visited = new Set<Registration>()
  const supplied = new Set<Name>()
  let configured = false

  const inspect = async (subject: Subject, registrations: Registration[]) => {
    const inspection = new Inspection(shared, subject)
    for (const registration of registrations) inspection.inspect(registration)
    // An async factory tells of a missing name by rejecting.
    await setImmediate()
    for (const registration of root.registrations.values()) {
      if (inspection.visited.has(registration)) visited.add(registration)
    }
    await dispose(inspection.instances, root)
  }

  for (const record of records) {
    const tenant = toTenant(record)
    const overrides = await overridesFor(shared, tenant)
    if (!overrides) continue
    configured = true
    for (const name of overrides.keys()) if (typeof name === 'string') supplied.add(name)
    const subject = { tenant, tenantId: tenant.id, overrides, maySupply: () => false, ...values(setup, record, tenant) }
    await inspect(subject, [...new Map([...root.registrations, ...overrides]).values()])
  }

  // What these tenants override, other tenants still use.
  const rest = [...root.registrations.values()].filter((registration) => !visited.has(registration))
  const record = records[0] ?? NOBODY
  const tenant = toTenant(record)
  const maySupply = (name: Name) => (configured ? supplied.has(name) : root.configureTenant !== undefined)
  await inspect(
    { tenant, tenantId: undefined, overrides: new Map(), maySupply, ...values(setup, record, tenant) },
    rest,
  )
  await dispose(shared.singletons, root)
}

function values({ open, tenancy }: VerifySetup, record: TenantRecord, tenant: Tenant): Pick<Subject, 'builtIn'> {
  const of = { record, tenant, resources: open(record, tenant) }
  return { builtIn: (registration) => (registration.name === 'tenancy' ? tenancy : builtInOf(registration, of)) }
}

/** A `configureTenant` that fails for one tenant keeps that tenant out, and must not keep the process from starting. */
async function overridesFor({ root, findings }: Shared, tenant: Tenant): Promise<Registrations | undefined> {
  try {
    const overrides = root.overridesFor(tenant)
    if (await settlesWithin(overrides, timings.verifyConfigureMs)) return await overrides
    findings.unchecked(`configureTenant(${tenant.id})`, `It did not answer within ${timings.verifyConfigureMs} ms.`)
  } catch (error) {
    const message = redact(error instanceof Error ? error.message : String(error))
    if (error instanceof ConfigInvalid) {
      findings.problem([], { kind: 'config', path: ['configureTenant'], message, tenantId: tenant.id })
    } else {
      findings.unchecked(`configureTenant(${tenant.id})`, `It threw: ${message}`)
    }
  }
  return undefined
}

async function dispose(instances: Map<Registration, unknown>, root: Root): Promise<void> {
  for (const [{ dispose }, value] of [...instances].reverse()) {
    if (!dispose || value instanceof Unbuilt) continue
    const disposal = (async () => dispose(value))().catch((err: unknown) => {
      root.log.debug({ err }, 'A disposer failed during verification')
    })
    await settlesWithin(disposal, timings.verifyDisposerMs)
  }
}
