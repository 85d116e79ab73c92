import { type CheckedConfig, checkConfig, type Origin } from '../config/checks/check-config.js'
import { checkTenant } from '../config/checks/check-tenant.js'
import { copyData, type Data, sameData } from '../config/data.js'
import type { TenancyConfig } from '../config/types.js'
import { SerialQueue } from '../serial-queue.js'
import type { ChangeListener } from './directory.js'
import { ListedSource } from './listed-source.js'
import { LocalReservations } from './reservations.js'
import type { Draft } from './source.js'

/** A config that was given as an object. Writes go to memory and never into the object, and a reload keeps them. */
export class ConfigObject {
  readonly queue = new SerialQueue()
  /** Each tenant as it is written. */
  inputs = new Map<string, unknown>()
  readonly #config: TenancyConfig
  readonly #origin: Origin
  readonly #written = new Map<string, Data | undefined>()

  constructor(config: TenancyConfig, origin: Origin) {
    this.#config = config
    this.#origin = origin
  }

  load(apply: (config: CheckedConfig) => void): Promise<void> {
    return this.queue.run(() => {
      let checked = checkConfig(this.#config, this.#origin)
      const ids = [...(checked.tenants?.records.keys() ?? [])]
      const inputs = new Map(ids.map((id, i) => [id, copyData(this.#config.tenants?.[i], [], [])]))
      if (this.#written.size > 0) {
        for (const [id, input] of this.#written) input ? inputs.set(id, input) : inputs.delete(id)
        checked = checkConfig({ ...this.#config, tenants: [...inputs.values()] }, this.#origin)
      }
      apply(checked)
      this.inputs = inputs
    })
  }

  save(id: string, input: Data | undefined): void {
    this.#written.set(id, input)
    if (input) this.inputs.set(id, input)
    else this.inputs.delete(id)
  }

  close(): Promise<void> {
    return this.queue.idle()
  }
}

export class ObjectSource extends ListedSource {
  readonly #object: ConfigObject
  readonly #reservations = new LocalReservations()

  constructor(object: ConfigObject, config: CheckedConfig, announce: ChangeListener) {
    super(config, announce)
    this.#object = object
  }

  write<T>(id: string, fn: (draft: Draft) => Promise<T>): Promise<T> {
    const save = async (input?: Data) => {
      const before = this.index.records.get(id)
      const after = input && checkTenant(input, this.index.rules).record
      this.#object.save(id, input)
      if (sameData(before, after)) return
      if (after) this.index.set(after)
      else this.index.delete(id)
      if (before) this.announce(id, after)
    }
    const stored = () => this.#object.inputs.get(id)
    const { reservations, reserve } = this.#reservations
    return this.#object.queue.run(() => fn({ stored, reservations, reserve, create: save, update: save, remove: save }))
  }
}
