import { type AwilixContainer, DisposalMode } from 'awilix'
import type { Logger } from '../log.js'
import type { MarkedResolver } from './lifetimes/registration.js'

const SERIAL = { mode: DisposalMode.SERIAL }

/** Disposes dependents first, and logs what disposers throw. Gives no promise when there was no disposer to wait for. */
export function disposeContainer(
  container: AwilixContainer,
  owner: { readonly log: Logger },
  context: { detached<T>(fn: () => T): T },
): Promise<void> | undefined {
  if (hasDisposer(container)) {
    return context
      .detached(() => container.dispose(SERIAL))
      .catch((error: unknown) => {
        for (const err of error instanceof AggregateError ? error.errors : [error]) {
          owner.log.error({ err }, 'A disposer failed')
        }
      })
  }
  // awilix spends several promises on each cached service, whether or not it has a disposer.
  container.cache.clear()
  container.dispose(SERIAL).catch(alreadyDisposing)
  return undefined
}

function hasDisposer(container: AwilixContainer): boolean {
  for (const entry of container.cache.values()) {
    const resolver: MarkedResolver = entry.resolver
    if (resolver.dispose) return true
  }
  return false
}

/** With an empty cache, `dispose` rejects only when the application has called it too. */
function alreadyDisposing(): void {}
