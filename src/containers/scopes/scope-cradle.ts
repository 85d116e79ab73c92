import { inspect } from 'node:util'
import type { Name } from '../lifetimes/registration.js'

interface CradleSource {
  resolve(name: Name): unknown
  awilixCradle(): object
}

/** The traps are methods, so that a request pays for one small object rather than for a closure each. */
class Traps implements ProxyHandler<object> {
  constructor(readonly source: CradleSource) {}

  get(_target: object, name: Name): unknown {
    return this.source.resolve(name)
  }

  set(_target: object, name: Name, value: unknown): boolean {
    return Reflect.set(this.source.awilixCradle(), name, value)
  }

  ownKeys(): Name[] {
    return Reflect.ownKeys(this.source.awilixCradle())
  }

  getOwnPropertyDescriptor(_target: object, name: Name): PropertyDescriptor | undefined {
    return Reflect.getOwnPropertyDescriptor(this.source.awilixCradle(), name)
  }
}

function describe(this: object): string {
  return Object.prototype.toString.call(this)
}

/** A cradle that reads through `source.resolve`, and leaves listing and assigning to one of awilix's own. */
export function scopeCradle(source: CradleSource): object {
  return new Proxy({ [inspect.custom]: describe }, new Traps(source))
}
