import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { DriverOptions } from '../config/connection-strings/driver-options.js'
import type { TenancyConfig } from '../config/types.js'
import { ConfigInvalid } from '../errors.js'
import type { Logger } from '../log.js'
import { ConfigObject } from './config-object.js'
import type { ChangeListener } from './directory.js'
import { ConfigFile } from './file/config-file.js'
import type { TenantStore } from './store.js'

export interface DirectoryOptions {
  /** The path of the tenants file, or its content. Optional with a `store`. */
  config?: string | URL | TenancyConfig | undefined
  store?: TenantStore | undefined
  /** The driver options for the catalog, and those that all tenants share. Both have been checked. */
  catalogPostgres?: DriverOptions | undefined
  postgres?: DriverOptions | undefined
  log: Logger
  onChange: ChangeListener
  /** Whether to follow changes that others make. The default is `true`. */
  watch?: boolean | undefined
}

export function configOf({ config, store }: DirectoryOptions): ConfigFile | ConfigObject {
  const hasStore = store !== undefined
  if (hasStore) checkStore(store)
  else if (config === undefined) {
    throw new ConfigInvalid("Give the config option, as in { config: 'tenants.json' }, or a store of your own.")
  }
  if (typeof config !== 'string' && !(config instanceof URL)) {
    return new ConfigObject(config === undefined ? {} : config, { folder: process.cwd(), hasStore })
  }

  const text = String(config)
  if (text.startsWith('file:')) return new ConfigFile(fileURLToPath(text), hasStore)
  // Not shown, as it may be a connection string or the text of a file.
  if (/^\s*$|^\s*\{|:\/\/|[\n\0]/.test(text)) {
    throw new ConfigInvalid('The config option must be the path of a tenants file, or its content as an object.')
  }
  return new ConfigFile(resolve(text), hasStore)
}

function checkStore(store: TenantStore): void {
  const isMethod = (name: keyof TenantStore) => typeof store?.[name] === 'function'
  const faulty = [
    ...(['byId', 'byHost', 'list'] as const).filter((name) => !isMethod(name)),
    ...(['create', 'update', 'remove', 'watch'] as const).filter(
      (name) => store?.[name] !== undefined && !isMethod(name),
    ),
  ]
  if (faulty.length > 0) throw new ConfigInvalid(`The store option needs a function for ${faulty.join(', ')}.`)
}
