import { runtimeOf, type Tenancy } from '../tenancy/create-tenancy.js'
import type { Awaitable } from '../tenancy/options.js'

/**
 * Runs `fn`, and rolls back all that any tenant of this tenancy wrote meanwhile, in injected requests and jobs too.
 *
 * @example
 * it('adds a note', () => withRollback(app.tenancy, async () => { … }))
 */
export async function withRollback<T>(tenancy: Pick<Tenancy, 'start'>, fn: () => Awaitable<T>): Promise<T> {
  const { databases } = await runtimeOf(tenancy).start()
  return databases.withRollback(fn)
}
