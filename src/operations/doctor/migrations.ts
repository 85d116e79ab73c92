import { explain } from '../failures.js'
import { refusalOf } from '../migrations/plan.js'
import type { Survey } from '../migrations/survey.js'
import { type Finding, idsOf } from './finding.js'

export function checkMigrations({ target, pending, edited, unknown, unsettled, error }: Survey): Finding[] {
  const findings: Finding[] = []
  const add = (severity: Finding['severity'], problem: string, fix: string) =>
    findings.push({ severity, check: 'migrations', tenants: idsOf(target.records), problem, fix })
  const tags = (files: Survey['pending']) => files.map(({ tag }) => tag).join(', ')

  if (error !== undefined) {
    add('error', `Can't tell which migrations were applied: ${explain(error)}`, 'Correct adminConnectionString.')
    return findings
  }
  const refusal = refusalOf(target.record, pending)
  if (refusal) add('error', refusal, 'Change the files as it says, then run: tenantry migrate')
  else if (pending.length > 0) add('error', `Pending: ${tags(pending)}.`, 'Run: tenantry migrate')
  else if (unsettled) add('warning', 'A schema, a grant or forced row security is missing.', 'Run: tenantry migrate')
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
