import type { Awaitable, Tenancy } from '../tenancy/cradle.js'
import { runtimeOf } from '../tenancy/create-tenancy.js'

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
