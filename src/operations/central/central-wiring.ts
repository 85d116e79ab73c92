import { TenantIndex } from '../../config/conflicts/tenant-index.js'
import type { CentralConfig } from '../../config/types.js'
import type { Wiring } from '../types.js'

/** A deployment whose only tenant is the central database, which `migrate` and `doctor` then treat like any other. */
export function centralWiring(wiring: Wiring, { record, migrations }: CentralConfig): Wiring {
  const { directory } = wiring
  return {
    ...wiring,
    schema: undefined,
    invalidTenants: () => [],
    directory: {
      ...directory,
      deployment: { ...directory.deployment, migrations, central: undefined },
      list: async () => [record],
      neighbours: () => ({ index: new TenantIndex(directory.neighbours().index.rules), catalog: undefined }),
    },
  }
}
