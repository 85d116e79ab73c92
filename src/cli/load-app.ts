import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { ConfigInvalid, quote } from '../errors.js'
import { isObject } from '../options.js'
import { explain, hasCode } from '../postgres/sqlstates.js'
import { findRuntime } from '../tenancy/create-tenancy.js'
import type { Runtime } from '../tenancy/runtime.js'
import { UsageError } from './command.js'

/** Imports the application's module, and gives the runtime of the tenancy that it exports. */
export async function loadApp(path: string): Promise<Runtime> {
  const name = quote(path, 300)
  if (!existsSync(path)) throw new UsageError(`The --app module ${name} does not exist. Give the path of a file.`)
  const exported: unknown = await import(pathToFileURL(resolve(path)).href).catch((error: unknown) => {
    const needsLoader = /\.[cm]?tsx?$/.test(path) && hasCode(error, ...WITHOUT_LOADER)
    const hint = needsLoader ? '\nGive the compiled file, or run the command with NODE_OPTIONS="--import tsx".' : ''
    throw new ConfigInvalid(`The --app module ${name} could not be loaded: ${explain(error)}${hint}`)
  })

  // What a CommonJS module exports lies under `default`, and a compiled default export under that again.
  const levels = [exported, memberOf(exported, 'default'), memberOf(memberOf(exported, 'default'), 'default')]
  const named = levels.map((level) => findRuntime(memberOf(level, 'tenancy'))).find(Boolean)
  const others = levels.flatMap((level) => (findRuntime(level) || !isObject(level) ? [level] : Object.values(level)))
  const [first, second] = named ? [named] : new Set(others.flatMap((value) => findRuntime(value) ?? []))
  if (first && !second) return first
  const problem = first ? 'exports several tenancies' : 'exports no tenancy'
  throw new ConfigInvalid(`The --app module ${name} ${problem}. Write: export const tenancy = createTenancy({ … })`)
}

/** How Node fails on TypeScript when it strips no types, or when stripping them is not enough. */
const WITHOUT_LOADER = ['ERR_UNKNOWN_FILE_EXTENSION', 'ERR_UNSUPPORTED_TYPESCRIPT_SYNTAX', 'ERR_MODULE_NOT_FOUND']

function memberOf(value: unknown, key: string): unknown {
  return isObject(value) ? Reflect.get(value, key) : undefined
}
