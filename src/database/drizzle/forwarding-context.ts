/**
 * Makes each query that is begun on `db` begin on `current()` instead. That is looked up at the call, and not when a
 * member is read, so a library may keep `db.query.notes` or `db.$client` for good. What holds no query, such as the
 * schema in `db._`, stays `db`'s own, and `db` stays an instance of drizzle's class.
 */
export function forwardQueries<Db extends { query: object }>(db: Db, current: () => Db): Db {
  forwardMethods(db, current)
  for (const [table, queries] of Object.entries(db.query)) {
    forwardMethods(queries, () => Reflect.get(current().query, table))
  }
  let client: unknown
  return Object.defineProperty(db, '$client', {
    configurable: true,
    get: () => (client ??= forwardingClient(() => Reflect.get(current(), '$client') as Callable)),
  })
}

function forwardMethods(target: object, current: () => object): void {
  for (let from = Object.getPrototypeOf(target); from !== Object.prototype; from = Object.getPrototypeOf(from)) {
    for (const [name, { value: method }] of Object.entries(Object.getOwnPropertyDescriptors(from))) {
      if (typeof method !== 'function' || name === 'constructor' || Object.hasOwn(target, name)) continue
      const value = (...args: unknown[]) => Reflect.apply(method, current(), args)
      // Writable, so that a test can spy on it.
      Object.defineProperty(target, name, { value, writable: true, configurable: true })
    }
  }
}

type Callable = (...args: unknown[]) => unknown

/** A function whose members may be functions with members, as `$client.typed.rect()` is. */
function forwardingClient(current: () => Callable): Callable {
  return new Proxy(() => {}, {
    apply: (_target, _this, args) => current()(...args),
    has: (_target, name) => name in current(),
    get(target, name) {
      if (name in Function.prototype) return Reflect.get(target, name)
      const member: unknown = Reflect.get(current(), name)
      return typeof member === 'function' ? forwardingClient(() => Reflect.get(current(), name)) : member
    },
  })
}
