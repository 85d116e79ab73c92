import { quote } from '../../errors.js'
import type { MigrationWarning } from '../migration-types.js'
import { type MigrationFile, readMigrationFolder } from './migration-files.js'
import type { MigrationRun } from './plan.js'

/** A run's warnings. Targets that are warned of the same thing share one. */
export class Warnings {
  readonly #byText = new Map<string, { warning: MigrationWarning; tenants: Set<string> }>()

  constructor(first: readonly MigrationWarning[]) {
    for (const warning of first) this.add(warning)
  }

  add(warning: MigrationWarning): void {
    const key = `${warning.problem}\n${warning.fix}`
    const known = this.#byText.get(key) ?? { warning, tenants: new Set() }
    for (const id of warning.tenants) known.tenants.add(id)
    this.#byText.set(key, known)
  }

  about(tenants: string[]): (problem: string, fix: string) => void {
    return (problem, fix) => this.add({ check: 'migrations', tenants, problem, fix })
  }

  list(): MigrationWarning[] {
    return [...this.#byText.values()].map(({ warning, tenants }) => ({ ...warning, tenants: [...tenants] }))
  }
}

export function strayWarnings(strays: readonly string[]): MigrationWarning[] {
  return strays.map((path) => ({
    check: 'migrations',
    tenants: [],
    problem: `${quote(path, 200)} is in the migrations folder, but drizzle-kit does not list it, so it is never applied.`,
    fix: 'If a merge lost its journal entry, restore the entry. If it was written by hand, run "drizzle-kit generate --custom" and put its SQL in the new file. Otherwise delete it.',
  }))
}

/** A new tenant starts with whatever the folder gives it, so `create` says what it does not give. */
export async function readFilesForNewTenant(
  folder: string | undefined,
  warn: MigrationRun['warn'],
): Promise<MigrationFile[]> {
  const { files, strays } = await readMigrationFolder(folder)
  for (const { problem, fix } of strayWarnings(strays)) warn(problem, fix)
  if (folder === undefined) {
    warn(
      'The new tenant gets no tables, because the configuration has no "migrations" key.',
      'If it needs some, set "migrations" to the folder that drizzle-kit writes, and run: tenantry migrate',
    )
  }
  return files
}
