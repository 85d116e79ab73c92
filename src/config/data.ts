import { type Path, type Problem, reportTo } from './checks/problems.js'
import { DEEPEST, TOO_DEEP } from './limits.js'

export type Data = Record<string, unknown>

export function isData(value: unknown): value is Data {
  if (typeof value !== 'object' || value === null) return false
  // Not compared with Object.prototype, which differs between realms, as under some test runners.
  const prototype = Object.getPrototypeOf(value)
  return prototype === null || Object.getPrototypeOf(prototype) === null
}

export function put(data: Data, key: string, value: unknown): void {
  if (key !== '__proto__') data[key] = value
  else Object.defineProperty(data, key, { value, enumerable: true, writable: true, configurable: true })
}

/** `a` and `b` in one frozen object. One made by spreading a frozen object would take several times the memory. */
export function merge<T extends object>(a: T, b: Partial<T>): T {
  return Object.freeze(Object.fromEntries([...Object.entries(a), ...Object.entries(b)])) as T
}

export function without(data: Data, keys: readonly string[]): Data {
  const dropped = new Set(keys)
  return Object.fromEntries(Object.entries(data).filter(([key]) => !dropped.has(key)))
}

export function sameData(a: unknown, b: unknown): boolean {
  if (a === b) return true
  if (Array.isArray(a)) return Array.isArray(b) && a.length === b.length && a.every((item, i) => sameData(item, b[i]))
  if (!isData(a) || !isData(b)) return false
  const keys = Object.keys(a)
  return keys.length === Object.keys(b).length && keys.every((key) => Object.hasOwn(b, key) && sameData(a[key], b[key]))
}

/**
 * A frozen copy of JSON data, with each string passed through `mapText`. Keys set to `undefined` are left out. What
 * JSON can't hold is a problem, so that a tenant is the same in every store.
 */
export function copyData(
  root: unknown,
  at: Path,
  problems: Problem[],
  mapText: (text: string, path: Path) => unknown = (text) => text,
): unknown {
  const path = [...at]
  const report = reportTo(problems)
  let tooDeep = false

  function child(step: string | number, value: unknown): unknown {
    path.push(step)
    const copied = copy(value)
    path.pop()
    return copied
  }

  function copy(value: unknown): unknown {
    if (typeof value === 'string') return mapText(value, path)
    if (value === null || typeof value === 'boolean' || Number.isFinite(value)) return value
    if (!Array.isArray(value) && !isData(value)) {
      report(path, 'is not JSON data. Use a string, number, boolean, list or plain object.')
      return null
    }
    // Once is enough: an object that holds itself twice would otherwise be walked 2³² times.
    if (tooDeep) return null
    if (path.length >= DEEPEST) {
      tooDeep = true
      problems.push({ path: path.slice(0, at.length + 2), message: TOO_DEEP })
      return null
    }
    if (Array.isArray(value)) return Object.freeze(Array.from(value, (item, i) => child(i, item)))
    const copied: Data = {}
    for (const key of Object.keys(value)) if (value[key] !== undefined) put(copied, key, child(key, value[key]))
    return Object.freeze(copied)
  }

  return copy(root)
}
