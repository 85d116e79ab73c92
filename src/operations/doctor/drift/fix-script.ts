import { fixOf, note } from '../../../database/isolation/rows/row-fixes.js'
import { quoteText } from '../../../sql/quoting.js'

const LOCK_TIMEOUT = "SET LOCAL lock_timeout = '3s'"

/** A script that runs `statements` under each search path, in each of the databases. */
export function fixScript(
  databases: readonly string[],
  paths: readonly string[],
  statements: readonly string[],
): string {
  const advice = [
    `Run this in ${databases.length > 1 ? 'each of the databases' : 'the database'} ${databases.join(', ')}, as the owner of the tables.`,
    'It locks each table while it works, and fails if stored rows break a new constraint: correct those rows first.',
    ...(statements.some((each) => each.includes(' ADD COLUMN '))
      ? ['If a migration also filled in a new column, fill it in afterwards.']
      : []),
  ]
  // An enum's new value can't be used until it is committed.
  const valuesEnd = statements.findLastIndex((statement) => statement.startsWith('ALTER TYPE')) + 1
  const steps = [statements.slice(0, valuesEnd), statements.slice(valuesEnd)].filter((step) => step.length > 0)
  const script = paths.length > 1 ? loopOver(paths, steps) : inOneSchema(paths.join(), steps)
  return `${note(advice.join('\n'))}\n${script}`
}

function inOneSchema(path: string, steps: readonly string[][]): string {
  return fixOf(
    ...steps.flatMap((step) => ['BEGIN', LOCK_TIMEOUT, `SET LOCAL search_path = ${path}`, ...step, 'COMMIT']),
  )
}

/** It commits after each schema, so that it holds the locks of one tenant at a time. */
function loopOver(paths: readonly string[], steps: readonly string[][]): string {
  const enter = "PERFORM set_config('search_path', tenant_path, true)"
  const body = fixOf(...steps.flatMap((step) => [LOCK_TIMEOUT, enter, ...step, 'COMMIT']))
  const block = `DECLARE tenant_path text; BEGIN\nFOREACH tenant_path IN ARRAY ARRAY[${paths.map(quoteText).join(', ')}] LOOP\n${body}\nEND LOOP; END`
  let tag = '$fix$'
  while (block.includes(tag)) tag = `$_${tag.slice(1)}`
  return `${note('It commits after each schema. If it stops, run doctor again for the schemas that are left.')}\nDO ${tag} ${block} ${tag};`
}
