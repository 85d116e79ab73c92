import type { CheckedConfig } from '../config/checks/check-config.js'
import { TenantIndex } from '../config/conflicts/tenant-index.js'
import type { ChangeListener } from './directory.js'
import type { Draft, Source } from './source.js'

/** Tenants that are listed in the config itself, and so are replaced with it. */
export abstract class ListedSource implements Source {
  index: TenantIndex
  readonly expandsAll = true

  constructor(
    config: CheckedConfig,
    protected readonly announce: ChangeListener,
  ) {
    this.index = config.tenants ?? new TenantIndex(config.rules)
  }

  byId(id: string) {
    return this.index.records.get(id)
  }

  byHost(host: string) {
    return this.index.hosts.get(host)
  }

  async list() {
    return [...this.index.records.values()]
  }

  *prepare({ tenants = this.index, patch }: CheckedConfig) {
    return () => {
      const changed = patch ? tenants.patch(patch) : tenants.inherit(this.index)
      this.index = tenants
      for (const id of changed) this.announce(id, tenants.records.get(id))
    }
  }

  async refresh() {}

  async close() {}

  abstract write<T>(id: string, fn: (draft: Draft) => Promise<T>): Promise<T>
}
