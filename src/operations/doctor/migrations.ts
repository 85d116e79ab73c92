import { explain } from '../../postgres/sqlstates.js'
import { refusalOf } from '../migrations/plan.js'
import type { Survey } from '../migrations/survey.js'
import { type Finding, idsOf } from './finding.js'

const RUN_MIGRATE = 'Run: tenantry migrate'

export function checkMigrations(found: Survey): Finding[] {
  const { target, pending, edited, unknown, unsettled, inherited, inheritedFrom, doubt, error } = found
  const findings: Finding[] = []
  const add = (severity: Finding['severity'], problem: string, fix: string) =>
    findings.push({ severity, check: 'migrations', tenants: idsOf(target.records), problem, fix })
  const tags = (files: Survey['pending']) => files.map(({ tag }) => tag).join(', ')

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
