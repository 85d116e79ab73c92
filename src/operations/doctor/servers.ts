import { showRoute } from '../../config/conflicts/resources.js'
import { tlsWeakness } from '../../config/connection-strings/tls.js'
import type { DatabaseIdentity } from '../../postgres/database-identity.js'
import { identify } from '../places/identity.js'
import { findSharedData, SHARED_DATA_FIX } from '../places/shared-data.js'
import type { Wiring } from '../types.js'
import type { Finding } from './finding.js'
import type { Probe, Use } from './probe.js'

/** The tenants file can compare only names. Here the servers say which of them are one database. */
export function checkSharing(probes: readonly Probe[], sightings: ReadonlyMap<string, DatabaseIdentity>): Finding[] {
  const served = probes.flatMap(({ uses }) => uses.filter(({ key }) => key !== 'adminConnectionString'))
  return findSharedData(served, sightings).map((shared) => ({
    severity: 'error',
    check: 'shared-database',
    ...shared,
    fix: SHARED_DATA_FIX,
  }))
}

/** A tenant that has the catalog's database for its own can read and change every tenant's record. */
export async function checkCatalog({ databases, directory }: Wiring, probes: readonly Probe[]): Promise<Finding[]> {
  const catalog = directory.neighbours().catalog
  const suspects = probes.flatMap(({ uses, reached }) =>
    uses
      .filter(
        ({ record, key }) =>
          reached?.holdsCatalog && record.isolation === 'database' && key !== 'adminConnectionString',
      )
      .map((use) => ({ ...use, database: reached?.database })),
  )
  if (catalog === undefined || suspects[0] === undefined) return []
  const found = await identify(databases, suspects[0].record, catalog).catch(() => undefined)
  return suspects
    .filter(({ database }) => found === undefined || database === found.database)
    .map(({ record, url }) => ({
      severity: 'error',
      check: 'shared-database',
      tenants: [record.id],
      problem: `${showRoute(url)} holds the catalog, so the tenant would share data with it.`,
      fix: 'Move the tenant, or the catalog, to a database of its own. Until then, its statements are refused.',
    }))
}

/** It needs no connection, so it covers the servers that can't be reached too. */
export function checkTls(uses: readonly Use[], catalog: string | undefined): Finding[] {
  const urls = uses.map(({ record, url }) => ({ url, tenants: [record.id] }))
  if (catalog !== undefined) urls.push({ url: catalog, tenants: [] })
  return urls.flatMap(({ url, tenants }): Finding | [] => {
    const weakness = tlsWeakness(url)
    return weakness ? { severity: 'warning', check: 'connection', tenants, ...weakness } : []
  })
}
