import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { CheckedConfig } from '../config/checks/check-config.js'
import { invalid } from '../config/checks/problems.js'
import type { DriverOptions } from '../config/connection-strings/driver-options.js'
import { sameData } from '../config/data.js'
import { type Pausable, runInSlices } from '../config/pausable.js'
import type { Deployment, TenancyConfig } from '../config/types.js'
import { ConfigInvalid } from '../errors.js'
import type { Logger } from '../log.js'
import { isFunction } from '../options.js'
import { catalogAddress } from './catalog/catalog-connection.js'
import { CatalogSource } from './catalog/catalog-source.js'
import { ConfigObject, ObjectSource } from './config-object.js'
import { StoreSource } from './custom/store-source.js'
import type { ChangeListener, Directory } from './directory.js'
import { ConfigFile } from './file/config-file.js'
import { FileSource } from './file/file-source.js'
import type { HoldsListener } from './hold-store.js'
import type { Apply, Source } from './source.js'
import type { TenantStore } from './store.js'
import { createTenant, removeTenant, updateTenant } from './writes.js'

export interface DirectoryOptions {
  /** The path of the tenants file, or its content. Optional with a `store`. */
  config?: string | URL | TenancyConfig | undefined
  store?: TenantStore | undefined
  /** The driver options for the catalog, and those that all tenants share. Both have been checked. */
  catalogPostgres?: DriverOptions | undefined
  postgres?: DriverOptions | undefined
  log: Logger
  onChange: ChangeListener
  onHolds?: HoldsListener
  /** Whether to follow changes that others make. The default is `true`. */
  watch?: boolean | undefined
}

/** Reads and checks the config, and opens the store that it names. */
export async function openDirectory(options: DirectoryOptions): Promise<Directory> {
  const { log, onChange, watch = true } = options
  const input = configOf(options)
  let isClosed = false

  const announce: ChangeListener = (id, record) => {
    try {
      if (!isClosed) onChange(id, record)
    } catch (err) {
      log.error({ err, tenantId: id }, 'A change of a tenant could not be acted on')
    }
  }

  function* applying(config: CheckedConfig): Pausable<void> {
    if ((config.catalog === undefined) !== (catalog === undefined)) {
      const message = 'was added or removed, and that needs a restart.'
      throw invalid('The config was not applied', [{ path: ['catalog'], message }])
    }
    const swap = yield* source.prepare(config)
    warnOfRestart({ ...deployment, catalog }, { ...config.deployment, catalog: config.catalog }, log)
    const { pool, cache, central } = deployment
    const next = Object.freeze({ ...config.deployment, pool, cache, central })
    if (!sameData(next, deployment)) deployment = next
    swap()
  }
  const apply: Apply = (config) => runInSlices(applying(config))

  const opened = await openSource(input, options, announce, apply)
  const { source, catalog } = opened
  let { deployment } = opened
  if (watch && input instanceof ConfigFile) {
    input.watch(apply, (err) =>
      log.error({ err }, 'The tenants file was not applied, and the last good state stays in use'),
    )
  }

  return {
    get deployment() {
      return deployment
    },
    byId: (id) => source.byId(id),
    byHost: (host) => source.byHost(host),
    list: () => source.list(),
    invalid: () => source.invalid?.() ?? [],
    neighbours: () => ({ index: source.index, catalog, central: deployment.central?.record }),
    channel: source,
    async reload() {
      await input.load(apply)
      await source.refresh()
    },
    create: (tenant, provision) => createTenant(source, tenant, provision),
    update: (id, changes, check) => updateTenant(source, id, changes, check),
    remove: (id, check) => removeTenant(source, id, check),
    async close() {
      isClosed = true
      await Promise.all([input.close(), source.close()])
    },
  }
}

/** A function of its own, so that nothing which lasts keeps the first config, and with it the first tenants, alive. */
async function openSource(
  input: ConfigFile | ConfigObject,
  { store, catalogPostgres, postgres, log, onHolds = () => {}, watch = true }: DirectoryOptions,
  announce: ChangeListener,
  apply: Apply,
): Promise<{ source: Source; deployment: Deployment; catalog: string | undefined }> {
  const config = await new Promise<CheckedConfig>((resolve, reject) => input.load(resolve).catch(reject))
  const { deployment, rules, catalog } = config
  let source: Source
  if (store) source = await new StoreSource(store, rules, announce, log).open(watch)
  else if (catalog) {
    const address = catalogAddress(catalog, catalogPostgres, postgres)
    source = await new CatalogSource(address, rules, announce, onHolds, log).open(watch)
  } else if (input instanceof ConfigFile)
    source = await new FileSource(input, config, announce, apply, onHolds).open(watch)
  else source = new ObjectSource(input, config, announce)
  return { source, deployment, catalog }
}

function warnOfRestart(inForce: Record<string, unknown>, written: Record<string, unknown>, log: Logger): void {
  const keys = ['pool', 'cache', 'catalog', 'central'].filter((key) => !sameData(inForce[key], written[key]))
  if (keys.length > 0)
    log.warn({ keys }, `A change to ${keys.map((key) => `"${key}"`).join(' and ')} needs a restart to take effect`)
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
  const optional = (['create', 'update', 'remove', 'watch'] as const).filter((name) => store?.[name] !== undefined)
  const faulty = (['byId', 'byHost', 'list', ...optional] as const).filter((name) => !isFunction(store?.[name]))
  if (faulty.length > 0) throw new ConfigInvalid(`The store option needs a function for ${faulty.join(', ')}.`)
}
