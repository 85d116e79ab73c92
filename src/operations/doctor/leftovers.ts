import type { TenantRecord } from '../../config/types.js'
import { quote } from '../../errors.js'
import type { Address, Mark } from '../transfer/fence/mark.js'
import { addressOf, nameOf } from '../transfer/fence/mark.js'
import { findLeftovers, type MarkedCopy } from '../transfer/leftovers/find-leftovers.js'
import type { Operation } from '../types.js'
import type { Finding } from './finding.js'

const DATA = { database: 'The database', schema: 'The schema', row: 'The shared database' }

const WHAT: Record<Mark['state'], string> = {
  moved: 'the old, fenced copy that a move left',
  leaving: 'the old, fenced copy that a move left',
  arriving: 'the copy of a move, an import or a restore that is running or was cut off',
  removed: 'the data that was kept when the tenant was removed',
  home: 'its data',
}

const shellWord = (text: string) => (/^[\w.:/@-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`)

const dropCommand = (id: string, address: Address) =>
  `tenantry drop ${shellWord(id)} --from ${shellWord(nameOf(address))} --confirm ${shellWord(id)}`

/** What `doctor` says of data that no tenant uses, and of moves that did not end. */
export async function checkLeftovers(operation: Operation, records: readonly TenantRecord[]): Promise<Finding[]> {
  const { unused, used, unreached } = await findLeftovers(operation, records)
  const holds = (address: Address, id: string, what: string) =>
    `${DATA[address.isolation]} ${quote(nameOf(address), 400)} holds data of tenant ${quote(id)} that no tenant uses: ${what}.`
  const leftover = (id: string, problem: string, fix: string): Finding => ({
    severity: 'warning',
    check: 'leftovers',
    tenants: [id],
    problem,
    fix,
  })
  return [
    ...used.flatMap(unfinishedMove),
    ...unused.map(({ record, mark }) => {
      const address = addressOf(record)
      const problem = `${holds(address, mark.id, WHAT[mark.state])} This command drops it for good.`
      return leftover(mark.id, problem, dropCommand(mark.id, address))
    }),
    ...unreached.map(({ id, address }) => {
      const problem = `${holds(address, id, WHAT.moved)} No tenant's connection string leads there, so set OLD_DATABASE_URL to that database as user ${quote(address.user)}. This command then drops the data for good.`
      return leftover(id, problem, `${dropCommand(id, address)} --connection-string "$OLD_DATABASE_URL"`)
    }),
  ]
}

function unfinishedMove({ record: { id }, mark }: MarkedCopy): Finding | [] {
  const finding = { check: 'move' as const, tenants: [id] }
  if (mark.state === 'moved') {
    const where = mark.to ? quote(nameOf(mark.to), 400) : 'another place'
    const problem = `The record of tenant "${id}" leads to an old, fenced copy, which takes no writes. The tenant was moved to ${where}.`
    return {
      ...finding,
      severity: 'error',
      problem,
      fix: 'Run that same move again. It then only corrects the record.',
    }
  }
  if (mark.state !== 'leaving' && mark.state !== 'arriving') return []
  const effect = mark.isFenced ? ', and its writes are refused' : ''
  const cure =
    mark.state === 'leaving'
      ? 'Its triggers and its log of changes are still there. If none is running, this command removes them, and lets'
      : 'If none is running, this command lets'
  const problem = `A move or an import of tenant "${id}" is running or was cut off${effect}. ${cure} the tenant serve where its record leads.`
  return { ...finding, severity: mark.isFenced ? 'error' : 'warning', problem, fix: `tenantry move ${id}` }
}
