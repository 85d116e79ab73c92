import { quote } from '../../errors.js'
import type { MigrationWarning } from '../types.js'

/** A run's warnings. Targets that are warned of the same thing share one. */
export class Warnings {
  readonly #byText = new Map<string, MigrationWarning>()

  constructor(first: readonly MigrationWarning[]) {
    for (const warning of first) this.add(warning)
  }

  add(warning: MigrationWarning): void {
    const key = `${warning.problem}\n${warning.fix}`
    const tenants = new Set([...(this.#byText.get(key)?.tenants ?? []), ...warning.tenants])
    this.#byText.set(key, { ...warning, tenants: [...tenants] })
  }

  about(tenants: string[]): (problem: string, fix: string) => void {
    return (problem, fix) => this.add({ check: 'migrations', tenants, problem, fix })
  }

  list(): MigrationWarning[] {
    return [...this.#byText.values()]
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

/** For a new tenant, which starts with whatever the folder gives it. */
export function folderWarnings(folder: string | undefined, strays: readonly string[]): MigrationWarning[] {
  if (folder !== undefined) return strayWarnings(strays)
  const problem = 'No migration was applied to the new tenant, because the configuration has no "migrations" key.'
  const fix =
    'If the tenant needs tables, set "migrations" to the folder that drizzle-kit writes, and run: tenantry migrate'
  return [{ check: 'migrations', tenants: [], problem, fix }]
}
