import { SerialQueue } from '../async.js'
import { type CheckedConfig, checkObject, type Origin } from '../config/checks/check-config.js'
import { checkTenant } from '../config/checks/check-tenant.js'
import { copyData, type Data, sameData } from '../config/data.js'
import { type Pausable, runAtOnce, runInSlices } from '../config/pausable.js'
import type { TenancyConfig } from '../config/types.js'
import type { ChangeListener } from './directory.js'
import { ListedSource } from './listed-source.js'
import { LocalReservations } from './reservations.js'
import type { Apply, Draft } from './source.js'

/** A config that was given as an object. Writes go to memory and never into the object, and a reload keeps them. */
export class ConfigObject {
  readonly queue = new SerialQueue()
  /** Each tenant as it is written. */
  inputs = new Map<string, unknown>()
  readonly #written = new Map<string, Data | undefined>()
  #isLoaded = false

  constructor(
    private readonly config: TenancyConfig,
    private readonly origin: Origin,
  ) {}

  load(apply: Apply): Promise<void> {
    return this.queue.run(async () => {
      // Nothing is served before the first load, and a test's fake timers would never end a pause.
      const { checked, inputs } = await (this.#isLoaded ? runInSlices : runAtOnce)(this.#check())
      await apply(checked)
      this.inputs = inputs
      this.#isLoaded = true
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

  *#check(): Pausable<{ checked: CheckedConfig; inputs: Map<string, unknown> }> {
    // The application may change its list at any pause.
    const listed = this.config?.tenants
    const config = Array.isArray(listed) ? { ...this.config, tenants: [...listed] } : this.config
    const checked = yield* checkObject(config, this.origin)
    const inputs = new Map<string, unknown>()
    for (const id of checked.tenants?.records.keys() ?? []) {
      inputs.set(id, copyData(config.tenants?.[inputs.size], [], []))
      yield
    }
    if (this.#written.size === 0) return { checked, inputs }
    for (const [id, input] of this.#written) input ? inputs.set(id, input) : inputs.delete(id)
    return { checked: yield* checkObject({ ...config, tenants: [...inputs.values()] }, this.origin), inputs }
  }
}

export class ObjectSource extends ListedSource {
  readonly #reservations = new LocalReservations()

  constructor(
    private readonly object: ConfigObject,
    config: CheckedConfig,
    announce: ChangeListener,
  ) {
    super(config, announce)
  }

  write<T>(id: string, fn: (draft: Draft) => Promise<T>): Promise<T> {
    const save = async (input?: Data) => {
      const before = this.index.records.get(id)
      const after = input && checkTenant(input, this.index.rules).record
      this.object.save(id, input)
      if (sameData(before, after)) return
      if (after) this.index.set(after)
      else this.index.delete(id)
      if (before) this.announce(id, after)
    }
    const stored = () => this.object.inputs.get(id)
    const { reservations, reserve } = this.#reservations
    return this.object.queue.run(() => fn({ stored, reservations, reserve, create: save, update: save, remove: save }))
  }
}
