import { isSlow, tier } from './vitest.config.js'

const QUICK = [
  /^test\/[^/]+$/,
  /^test\/(config|sql|containers|http|testing)\//,
  /^test\/database\/(drizzle|unit-of-work)\//,
  /\/(raw-sql|rewriter|every-store)\.test\.ts$/,
]
const SLOWEST = /\b(plain-drizzle|property|properties|shutdown|live-changes)\.test\.ts$/

/** For the edit loop: the suites that start no process or server of their own, less the slowest of them. */
export default tier((path) => QUICK.some((pattern) => pattern.test(path)) && !SLOWEST.test(path) && !isSlow(path))
