import { readFileSync } from 'node:fs'
import util from 'node:util'
import { quote } from '../errors.js'
import { UsageError } from './exit-codes.js'

/** By Node's own rules: a later file overrides an earlier one, and the environment overrides them all. */
export function loadEnvFiles(paths: readonly string[]): void {
  if (paths.length > 0 && typeof util.parseEnv !== 'function') {
    throw new UsageError(`--env-file needs Node 20.12 or later, and this is ${process.version}. Export the variables.`)
  }
  const variables: Record<string, string> = Object.assign({}, ...paths.map((path) => util.parseEnv(read(path))))
  for (const [name, value] of Object.entries(variables)) process.env[name] ??= value
}

function read(path: string): string {
  try {
    // Unlike a Buffer's toString, this takes off a byte order mark, which would become part of the first name.
    return new TextDecoder().decode(readFileSync(path))
  } catch (error) {
    const code = error instanceof Error && 'code' in error ? error.code : error
    throw new UsageError(`Can't read the --env-file ${quote(path, 300)} (${code}).`)
  }
}
