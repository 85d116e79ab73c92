import { type Data, isData, put } from '../config/data.js'

/** `value` is `undefined` for a key that is removed. */
export interface Edit {
  readonly path: readonly [string] | readonly [string, string]
  readonly value: unknown
}

const MERGED = ['settings', 'limits', 'databases']

export function editsOf(changes: Data): Edit[] {
  return Object.entries(changes).flatMap(([key, value]): Edit[] =>
    MERGED.includes(key) && isData(value)
      ? Object.entries(value).map(([inner, item]) => ({ path: [key, inner], value: item ?? undefined }))
      : [{ path: [key], value: value ?? undefined }],
  )
}

export function applyEdits(stored: Data, edits: readonly Edit[]): Data {
  const edited = { ...stored }
  for (const { path, value } of edits) {
    const [key, inner] = path
    if (inner === undefined) set(edited, key, value)
    else if (value !== undefined || isData(edited[key])) {
      const merged = isData(edited[key]) ? { ...edited[key] } : {}
      set(merged, inner, value)
      edited[key] = merged
    }
  }
  return edited
}

function set(data: Data, key: string, value: unknown): void {
  if (value === undefined) delete data[key]
  else put(data, key, value)
}
