import { existsSync, readFileSync } from 'node:fs'

const STATUS = '/proc/self/status'

/** The most memory that this process has had. On Linux, `maxRSS` starts at the size of the parent, so it won't do. */
export function peakBytes() {
  if (!existsSync(STATUS)) return process.resourceUsage().maxRSS * 1024
  return Number(/^VmHWM:\s*(\d+)/m.exec(readFileSync(STATUS, 'utf8'))[1]) * 1024
}
