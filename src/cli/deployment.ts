import { AsyncContext } from '../context.js'
import { createDatabases } from '../database/create-databases.js'
import type { Unit } from '../database/unit-of-work/transaction-frame.js'
import { ConfigInvalid } from '../errors.js'
import type { Logger } from '../log.js'
import { explain } from '../operations/failures.js'
import type { Wiring } from '../operations/types.js'
import { requireSupportedPeers } from '../tenancy/peers.js'
import { openDirectory } from '../tenants/open-directory.js'
import { paint, plain } from './terminal.js'

export interface OpenDeployment extends Wiring {
  /** The catalog's tenants that `directory.list()` leaves out, as when a variable of theirs is unset here. */
  invalid: { tenant: string; error: string }[]
}

/** Opens the tenants file's store and databases for as long as `fn` runs. */
export async function withDeployment<T>(config: string, fn: (opened: OpenDeployment) => Promise<T>): Promise<T> {
  requireSupportedPeers()
  const invalid: OpenDeployment['invalid'] = []
  const log = logger((first, message) => {
    if (typeof first === 'object' && 'tenantId' in first && 'err' in first && first.err instanceof ConfigInvalid) {
      invalid.push({ tenant: String(first.tenantId), error: explain(first.err) })
    } else warn(first, message)
  })
  const directory = await openDirectory({ config, log, onChange: ignore, watch: false })
  try {
    const context = new AsyncContext<unknown, Unit>()
    // Every failure to connect comes back as an error too, so the pool's log would only say it twice.
    const databases = createDatabases({ pool: directory.deployment.pool, log: logger(ignore), context })
    try {
      return await fn({ directory, databases, log, invalid, drained: async () => {} })
    } finally {
      await databases.close()
    }
  } finally {
    await directory.close()
  }
}

function ignore(): void {}

function warn(first: string | object, message?: unknown): void {
  const text = typeof first === 'string' ? first : String(message ?? '')
  process.stderr.write(`${paint('yellow', 'warning', process.stderr)} ${plain(text)}\n`)
}

function logger(write: typeof warn): Logger {
  const log = { trace: ignore, debug: ignore, info: ignore, warn: write, error: write, fatal: write, child: () => log }
  return log
}
