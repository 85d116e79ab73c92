import type { AwilixContainer } from 'awilix'
import type { Logger } from '../log.js'
import { type Cache, cacheOf } from './awilix-internals.js'
import type { MarkedResolver } from './lifetimes/registration.js'

type Owner = { readonly log: Logger }
type Context = { detached<T>(fn: () => T): T }

/** Disposes what the container has built, and then lets awilix mark it as disposed. */
export function disposeContainer(container: AwilixContainer, owner: Owner, context: Context): Promise<void> {
  return Promise.resolve(disposeCache(cacheOf(container), owner, context))
    .then(() => container.dispose())
    .catch(alreadyDisposing)
}

/**
 * Runs disposers one at a time, dependents first, and logs what they throw. awilix can do that only since version 14.
 * Gives no promise when there was no disposer to wait for.
 */
export function disposeCache(cache: Cache, owner: Owner, context: Context): Promise<void> | undefined {
  for (const entry of cache.values()) {
    const resolver: MarkedResolver = entry.resolver
    if (resolver.dispose) return context.detached(() => disposeInTurn(cache, owner))
  }
  cache.clear()
  return undefined
}

async function disposeInTurn(cache: Cache, owner: Owner): Promise<void> {
  for (const [name, entry] of [...cache].reverse()) {
    const resolver: MarkedResolver = entry.resolver
    try {
      if (resolver.dispose && cache.has(name)) await resolver.dispose(entry.value)
    } catch (err) {
      owner.log.error({ err }, 'A disposer failed')
    }
    // Until now the instance stayed in the cache, so that its own disposer could resolve it.
    cache.delete(name)
  }
}

/** With an empty cache, `dispose` rejects only when the application has called it too. */
function alreadyDisposing(): void {}
