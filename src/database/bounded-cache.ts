import { LRUCache } from 'lru-cache'

/** Keeps the `most` entries that were used last. With `max`, the cache would take the room for all of them at once. */
export function boundedCache<Value extends {}>(most: number, ttlMs = 0): LRUCache<string, Value> {
  return new LRUCache<string, Value>({ maxSize: most, sizeCalculation: () => 1, ttl: ttlMs })
}
