import { checkDriverOptions } from '../database/options.js'
import type { DirectoryOptions } from '../stores/directory-options.js'
import type { TenancyOptions } from './options.js'

/** What the directory needs of a tenancy's options, checked. */
export function storeOptionsOf(
  options: Pick<TenancyOptions, 'config' | 'store' | 'postgres' | 'catalogPostgres'>,
): Omit<DirectoryOptions, 'log' | 'onChange'> {
  const { config, store, postgres, catalogPostgres } = options
  return {
    config,
    store,
    catalogPostgres: catalogPostgres && checkDriverOptions(catalogPostgres, 'catalogPostgres'),
    // A function needs a tenant, and the catalog is none.
    postgres: typeof postgres === 'function' ? undefined : checkDriverOptions(postgres),
  }
}
