import { existsSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import * as awilix from 'awilix'
import satisfies from 'semver/functions/satisfies.js'
import { AWILIX_CHECKS } from '../containers/awilix-internals.js'
import { createBuilder, DRIVER_CHECKS } from '../database/driver-internals.js'
import { QuickDialect } from '../database/drizzle/v0/quick-dialect.js'
import { DRIZZLE_VERSION, drizzleChecks } from '../database/drizzle-internals.js'
import { ConfigInvalid } from '../errors.js'

/** As in package.json, which a bundle does not have. Fastify checks its own version when the plugin is registered. */
export const SUPPORTED_PEERS = {
  awilix: '^12.0.0 || ^13.0.0 || ^14.0.0',
  'drizzle-orm': '^0.45.0 || 1.0.0-rc.6',
  postgres: '^4.3.0',
}

type Peer = keyof typeof SUPPORTED_PEERS

let problems: string[] | undefined

/** Package managers only warn of a peer that is out of range, and some of those peers would mix tenants up. */
export function requireSupportedPeers(): void {
  problems ??= findProblems()
  if (problems.length > 0) throw new ConfigInvalid(problems.join(' '))
}

function findProblems(): string[] {
  const versionOf = versionsOnDisk()
  // A bundle has no package.json to read. There, a release is known only by what it lacks.
  const versions: Record<Peer, string | undefined> = {
    awilix: versionOf('awilix') ?? ('AwilixRegistrationError' in awilix ? undefined : '9 or older'),
    'drizzle-orm': DRIZZLE_VERSION,
    postgres: versionOf('postgres') ?? ('batch' in createBuilder() ? undefined : '3 or older'),
  }
  const checks = { awilix: AWILIX_CHECKS, 'drizzle-orm': drizzleChecks(QuickDialect), postgres: DRIVER_CHECKS }
  return (Object.keys(versions) as Peer[]).flatMap((name) => {
    const [version, range] = [versions[name], SUPPORTED_PEERS[name]]
    if (version === undefined || satisfies(version, range, { includePrerelease: true })) {
      return changesIn(name, checks[name]) ?? []
    }
    return `fastify-tenantry does not support ${name} ${version}. Install a version that it does support: npm install "${name}@${range}".`
  })
}

/** A release that is within range may still change a private part. Gives the refusal if a check fails or throws. */
export function changesIn(peer: string, checks: Record<string, () => boolean>): string | undefined {
  const changed = Object.entries(checks).flatMap(([part, holds]) => (attempt(holds) ? [] : part))
  if (changed.length === 0) return undefined
  return `fastify-tenantry does not support the installed ${peer}, which has changed ${changed.join(', ')}. Upgrade fastify-tenantry, or install an earlier ${peer}.`
}

/** Gives no versions inside a bundle, because the packages that lie near a bundle are not the ones in it. */
function versionsOnDisk(): (name: Peer) => string | undefined {
  const resolve = attempt(() => createRequire(import.meta.url).resolve)
  // In our own build, this code lies one folder below the main entry.
  const isBundled = !resolve || attempt(() => manifestOf(resolve('../index.js')).name) !== 'fastify-tenantry'
  return (name) => (isBundled ? undefined : attempt(() => manifestOf(resolve(name)).version))
}

/** awilix and postgres export neither their version nor their package.json. */
function manifestOf(path: string): { name?: string; version?: string } {
  const folder = dirname(path)
  if (folder === path) return {}
  const file = join(folder, 'package.json')
  const manifest = existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : {}
  return manifest.name ? manifest : manifestOf(folder)
}

function attempt<T>(fn: () => T): T | undefined {
  try {
    return fn()
  } catch {
    return undefined
  }
}
