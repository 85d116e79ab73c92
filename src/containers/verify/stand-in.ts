/** What a stand-in reads as in a string, so that a name made from one can be told from a real name. */
export const STAND_IN_TEXT = '<unknown until a request>'

const MOST_READS = 10_000

/** Takes the place of what `verify` can't supply, so that a constructor goes on to ask for its other dependencies. */
export function standIn(): unknown {
  let reads = 0
  // biome-ignore lint/complexity/useArrowFunction: the target must be constructible
  const proxy: unknown = new Proxy(function () {}, {
    get(_target, key) {
      // Everything is truthy here, so a loop that walks to the end of a chain would never stop.
      if (++reads > MOST_READS) throw new Error('It loops over something that only a request can supply.')
      if (key === Symbol.toPrimitive) return () => STAND_IN_TEXT
      if (key === Symbol.iterator) return () => [].values()
      return key === 'then' ? undefined : proxy
    },
    set: () => true,
    apply: () => proxy,
    construct: () => Object(proxy),
  })
  return proxy
}
