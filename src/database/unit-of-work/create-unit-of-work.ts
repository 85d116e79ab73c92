import type { UnitOfWork } from '../types.js'
import type { QueryExecutor } from './query-executor.js'
import { checkUnitOptions } from './unit-options.js'

/** The `unitOfWork` of the cradle. It checks its arguments, and leaves the rest to the executor. */
export function createUnitOfWork(executor: QueryExecutor): UnitOfWork {
  return {
    async run(fn, options) {
      requireFunction('run', fn)
      return executor.run(() => fn(), checkUnitOptions(options))
    },
    afterCommit(fn) {
      requireFunction('afterCommit', fn)
      executor.afterCommit(fn)
    },
    rollbackOnly: () => executor.rollbackOnly(),
  }
}

/** A promise in its place is work that has already started, outside the unit or before its commit. */
function requireFunction(method: string, fn: unknown): void {
  if (typeof fn !== 'function') throw new TypeError(`unitOfWork.${method}() takes a function.`)
}
