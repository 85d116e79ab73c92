/*
 * What we use of awilix beyond its documented interface.
 *
 * - A container's `cache` maps names to `{ resolver, value }`. We read it, fill it and dispose from it, and give a real
 *   scope the cache of a light one.
 * - A scope gets a copy of its parent's `options`, symbols included. `ownership.ts` passes a container's tenant down by it.
 * - `LightScope` repeats the rules of `resolve` for a strict scope. The tests compare the two, for each supported version.
 */

import type { AwilixContainer, Resolver } from 'awilix'
import * as awilix from 'awilix'

/** Importing this by name would fail under awilix 9, before that version could be refused. */
export const { AwilixRegistrationError } = awilix

/** Since version 14, a container refuses to resolve once `dispose` has been called. Before, it only lost its cache. */
export const DISPOSE_IS_FINAL = 'DisposalMode' in awilix

/** awilix exports these two types only since version 13. */
export type Resolved<R> = R extends Resolver<infer T> ? T : never
export type CradleOf<Resolvers> = { [Name in keyof Resolvers]: Resolved<Resolvers[Name]> }

export type Cache = AwilixContainer['cache']

export function cacheOf(container: Pick<AwilixContainer, 'cache'>): Cache {
  return container.cache
}

/** A real scope that keeps its instances in `cache`. */
export function scopeWithCache(parent: AwilixContainer, cache: Cache): AwilixContainer {
  return Object.assign(parent.createScope(), { cache })
}

const strictRoot = () => awilix.createContainer({ strict: true })

/** Each part that can be checked, and whether it is as we expect. */
export const AWILIX_CHECKS = {
  'the options of a scope'() {
    const [root, key] = [strictRoot(), Symbol()]
    Reflect.set(root.options, key, true)
    const { options } = root.createScope()
    return options !== root.options && key in options
  },
  'the cache of a container'() {
    const [root, cache]: [AwilixContainer, Cache] = [strictRoot(), new Map()]
    const [single, scoped] = [awilix.asFunction(() => 'built').singleton(), awilix.asFunction(() => 'built').scoped()]
    cacheOf(root.register({ single, scoped })).set('single', { resolver: single, value: 'cached' })
    const scope = scopeWithCache(root, cache)
    const entry = scope.resolve('scoped') === 'built' ? cache.get('scoped') : undefined
    return scope.resolve('single') === 'cached' && entry?.value === 'built' && entry.resolver === scoped
  },
}
