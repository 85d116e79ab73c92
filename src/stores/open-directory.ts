import type { CheckedConfig } from '../config/checks/check-config.js'
import { invalid } from '../config/checks/problems.js'
import { sameData } from '../config/data.js'
import { runInSlices, type Steps } from '../config/steps.js'
import type { Deployment } from '../config/types.js'
import type { Logger } from '../log.js'
import { MoveEvents } from '../moves/move-events.js'
import { CatalogSource } from './catalog/catalog-source.js'
import { catalogAddress } from './catalog/connect.js'
import { type ConfigObject, ObjectSource } from './config-object.js'
import { StoreSource } from './custom/store-source.js'
import type { ChangeListener, Directory } from './directory.js'
import { configOf, type DirectoryOptions } from './directory-options.js'
import { ConfigFile } from './file/config-file.js'
import { FileHolds } from './file/file-holds.js'
import { FileSource } from './file/file-source.js'
import type { Apply, Source } from './source.js'
import { createTenant, removeTenant, updateTenant } from './writes.js'

/** Reads and checks the config, and opens the store that it names. */
export async function openDirectory(options: DirectoryOptions): Promise<Directory> {
  const { log, onChange, watch = true } = options
  const input = configOf(options)
  const moves: MoveEvents = new MoveEvents(() => source)
  let isClosed = false

  const announce: ChangeListener = (id, record) => {
    try {
      if (isClosed) return
      onChange(id, record)
      moves.takeRecord(id, record)
    } catch (err) {
      log.error({ err, tenantId: id }, 'A change of a tenant could not be acted on')
    }
  }

  function* applying(config: CheckedConfig): Steps<void> {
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

  const opened = await openSource(input, options, announce, apply, moves)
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
    moves,
    async reload() {
      await input.load(apply)
      await source.refresh()
    },
    create: (tenant, provision) => createTenant(source, tenant, provision),
    update: (id, changes, check) => updateTenant(source, id, changes, check),
    remove: (id) => removeTenant(source, id),
    async close() {
      isClosed = true
      moves.close()
      await Promise.all([input.close(), source.close()])
    },
  }
}

/** A function of its own, so that nothing which lasts keeps the first config, and with it the first tenants, alive. */
async function openSource(
  input: ConfigFile | ConfigObject,
  { store, catalogPostgres, postgres, log, watch = true }: DirectoryOptions,
  announce: ChangeListener,
  apply: Apply,
  moves: MoveEvents,
): Promise<{ source: Source; deployment: Deployment; catalog: string | undefined }> {
  const config = await new Promise<CheckedConfig>((resolve, reject) => input.load(resolve).catch(reject))
  const { deployment, rules, catalog } = config
  let source: Source
  if (store) {
    source = await new StoreSource(store, rules, announce, log).open(watch)
    if (watch) moves.ageRecords()
  } else if (catalog) {
    const address = catalogAddress(catalog, catalogPostgres, postgres)
    source = await new CatalogSource(address, rules, announce, moves.takeHolds, log).open(watch)
  } else if (input instanceof ConfigFile) {
    const holds = new FileHolds(input, apply, moves.takeHolds)
    source = new FileSource(input, config, announce, apply, holds)
    if (watch) await holds.watch()
  } else source = new ObjectSource(input, config, announce)
  return { source, deployment, catalog }
}

function warnOfRestart(inForce: Record<string, unknown>, written: Record<string, unknown>, log: Logger): void {
  const keys = ['pool', 'cache', 'catalog', 'central'].filter((key) => !sameData(inForce[key], written[key]))
  if (keys.length > 0)
    log.warn({ keys }, `A change to ${keys.map((key) => `"${key}"`).join(' and ')} needs a restart to take effect`)
}
