import type { Queries } from '../../postgres/select.js'
import { isBackend } from '../../postgres/select.js'
import { quoteText } from '../../sql/quoting.js'
import type { Setting } from '../schema-rewriter/statements.js'

type Values = Readonly<Record<string, string>>

const setAll = (values: Values, isLocal: boolean) =>
  `select ${Object.entries(values).map(([name, value]) => `set_config(${quoteText(name)}, ${quoteText(value)}, ${isLocal})`)}`

/**
 * The settings that a file's statements start with, and the way back to those that the connection had. A file can
 * change a setting from a block or a function too, so they are all reset, and always before the commit: after it, a
 * pooler gives the connection to a tenant.
 */
export class FileSettings {
  private constructor(
    private readonly sql: Queries,
    private readonly ours: Values,
    /** What was set on the connection after it opened, as a pooler does for its client. */
    private readonly found: Values,
    /** Whether a pooler stands between, so that the next transaction may get another server connection. */
    readonly isPooled: boolean,
  ) {}

  /** Changes nothing yet. */
  static async read(sql: Queries, ours: Values): Promise<FileSettings> {
    const rows = await sql.unsafe<{ pid: number; found: string }[]>(`
      select pg_backend_pid() as pid, coalesce(json_object_agg(name, setting), '{}')::text as found
      from (
        select name, setting from pg_settings
        where source = 'session' and name !~ '^transaction_(isolation|read_only|deferrable)$'
        union all select 'role', current_setting('role') where current_setting('role') <> 'none'
      ) as each`)
    return new FileSettings(sql, ours, JSON.parse(rows[0]?.found ?? '{}'), !isBackend(rows, rows[0]?.pid))
  }

  async apply(): Promise<void> {
    await this.sql.unsafe(setAll(this.ours, true))
  }

  /** For a file, the default of a setting is ours. */
  async afterStatement({ name, resets }: Setting): Promise<void> {
    const value = this.ours[name]
    if (resets && name === 'all') await this.apply()
    else if (resets && value !== undefined) await this.sql.unsafe(setAll({ [name]: value }, true))
  }

  /**
   * Runs `fn` with the search path of shared statements, and then goes back to the one that the file had. A function's
   * body is not checked meanwhile: the tables that it names with no schema are those of whichever tenant calls it.
   */
  async withSharedPath(path: string, fn: () => Promise<void>): Promise<void> {
    const [row] = await this.sql<{ path: string; checks: string }[]>`
      select current_setting('search_path') as path, current_setting('check_function_bodies') as checks`
    await this.sql.unsafe(setAll({ search_path: path, check_function_bodies: 'off' }, true))
    await fn()
    await this.sql.unsafe(setAll({ search_path: row?.path ?? '', check_function_bodies: row?.checks ?? 'on' }, true))
  }

  /** `closing` runs in between with the connection's role and settings, but with the file's lock timeout. */
  async undo(closing?: () => Promise<void>): Promise<void> {
    const reset = `reset session authorization; reset role; reset all; ${setAll(this.found, false)}`
    if (closing) {
      const [row] = await this.sql<{ timeout: string }[]>`select current_setting('lock_timeout') as timeout`
      await this.sql.unsafe(`${reset}; ${setAll({ lock_timeout: row?.timeout ?? '0', jit: 'off' }, true)}`)
      await closing()
    }
    await this.sql.unsafe(reset)
  }
}
