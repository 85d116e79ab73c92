import type { CheckedConfig } from '../../config/checks/check-config.js'
import { isData } from '../../config/data.js'
import { editJsonc, editWithin } from '../../config/jsonc/edit-jsonc.js'
import { parseJsonc } from '../../config/jsonc/parse-jsonc.js'
import type { ChangeListener } from '../directory.js'
import { ListedSource } from '../listed-source.js'
import type { Apply, Draft } from '../source.js'
import type { ConfigFile, OpenFile } from './config-file.js'
import { fileProblem } from './disk.js'
import type { FileHolds } from './file-holds.js'
import { reservationsBeside, reserveBeside } from './file-reservations.js'

export class FileSource extends ListedSource {
  readonly #file: ConfigFile
  readonly #apply: Apply

  constructor(
    file: ConfigFile,
    config: CheckedConfig,
    announce: ChangeListener,
    apply: Apply,
    readonly holds: FileHolds,
  ) {
    super(config, announce)
    this.#file = file
    this.#apply = apply
  }

  write<T>(id: string, fn: (draft: Draft) => Promise<T>): Promise<T> {
    return this.#file.edit(this.#apply, (file) => fn(this.#draft(id, file)))
  }

  override close(): Promise<void> {
    return this.holds.close()
  }

  #draft(id: string, { realPath, text, save }: OpenFile): Draft {
    // The index is in the file's order, and an id in the file may be a variable.
    const position = [...this.index.records.keys()].indexOf(id)
    const at = ['tenants', position]
    return {
      stored: () => (position < 0 ? undefined : this.#tenantsIn(text)[position]),
      reservations: () => reservationsBeside(realPath),
      reserve: (reservation) => reserveBeside(realPath, reservation),
      create: ({ id, ...rest }) => save(editJsonc(text, ['tenants', this.index.records.size], { id, ...rest })),
      update: (_input, edits) => {
        const edit = (tenant: string) =>
          edits.reduce((source, { path, value }) => editJsonc(source, path, value), tenant)
        return save(editWithin(text, at, edit))
      },
      remove: () => save(editJsonc(text, at, undefined)),
    }
  }

  #tenantsIn(text: string): unknown[] {
    const config = parseJsonc(text, [])
    if (isData(config) && Array.isArray(config.tenants)) return config.tenants
    throw fileProblem(this.#file.path, 'no longer lists the tenants.')
  }
}
