import { ConfigInvalid, TenantUnavailable } from '../errors.js'
import { type Diagnosis, diagnose } from '../operations/doctor/doctor.js'
import type { Finding } from '../operations/doctor/finding.js'
import { explain } from '../postgres/sqlstates.js'
import { type Cli, positiveInteger } from './command.js'
import { invalidTenants, type OpenDeployment } from './deployment.js'
import { count, paint, paragraph, plain, someOf } from './terminal.js'

export function addDoctor({ command, open, done }: Cli): void {
  command('doctor', 'check the file, the connections, the migrations and the isolation', [
    'doctor',
    'doctor --processes 4 --strict',
  ])
    .option('--processes <n>', 'how many processes serve at once, for the check of the cap', positiveInteger, 1)
    .option('--strict', 'exit with 1 for a warning too')
    .action(async ({ processes, strict }: { processes: number; strict?: boolean }) => {
      const { tenants, findings } = await open((opened) => examine(opened, processes)).catch(unopened)
      const errors = findings.filter(({ severity }) => severity === 'error').length
      const found = `${count(errors, 'error')}, ${count(findings.length - errors, 'warning')}`
      const summary = `Checked ${count(tenants, 'tenant')}: ${findings.length > 0 ? found : 'all is well'}.`
      const ok = strict ? findings.length === 0 : errors === 0
      done({ ok, tenants, findings }, [...findings.map(showFinding), summary].join('\n'))
    })
}

async function examine(opened: OpenDeployment, processes: number): Promise<Diagnosis> {
  const { tenants, findings } = await diagnose(opened, processes)
  const fix = "Set the variable, or correct the tenant's row in the catalog."
  const invalid = invalidTenants(opened.directory).map(
    ({ tenant, error }): Finding => ({ severity: 'error', check: 'config', tenants: [tenant], problem: error, fix }),
  )
  return { tenants: tenants + invalid.length, findings: [...invalid, ...findings] }
}

/** To this command, tenants that can't be read are a finding like any other. */
function unopened(error: unknown): Diagnosis {
  const only = (check: Finding['check'], problem: string, fix: string): Diagnosis => ({
    tenants: 0,
    findings: [{ severity: 'error', check, tenants: [], problem, fix }],
  })
  if (error instanceof ConfigInvalid) return only('config', explain(error), 'Correct that, and run doctor again.')
  if (!(error instanceof TenantUnavailable)) throw error
  return only(
    'connection',
    `Can't read the catalog: ${explain(error)}`,
    'Check catalog.connectionString, and its server.',
  )
}

export function showFinding({ severity, check, tenants, problem, fix }: Finding): string {
  const label = paint(severity === 'error' ? 'red' : 'yellow', severity)
  const whose = tenants.length > 0 ? `: ${plain(someOf(tenants))}` : ''
  return `${label} ${check}${whose}\n  ${paragraph(problem)}\n  ${paint('dim', 'Fix:')} ${paragraph(fix, ' '.repeat(7))}\n`
}
