import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

const root = new URL('../..', import.meta.url).href

/** Saves a profile that Chrome's DevTools can open, and prints the functions that took most time themselves. */
export function saveProfile(folder, name, profile) {
  mkdirSync(folder, { recursive: true })
  const file = join(folder, `${name.replace(/\W+/g, '-')}.cpuprofile`)
  writeFileSync(file, JSON.stringify(profile))

  const hits = new Map()
  let total = 0
  for (const { callFrame, hitCount = 0 } of profile.nodes) {
    if (callFrame.functionName === '(idle)') continue
    const where =
      callFrame.url && `${callFrame.url.replace(root, '').replace('node_modules/', '')}:${callFrame.lineNumber + 1}`
    const key = `${callFrame.functionName || '(anonymous)'} ${where}`
    hits.set(key, (hits.get(key) ?? 0) + hitCount)
    total += hitCount
  }
  console.log(`\n${file}`)
  for (const [key, count] of [...hits].sort((a, b) => b[1] - a[1]).slice(0, 30)) {
    console.log(`${((100 * count) / total).toFixed(1).padStart(6)}%  ${key}`)
  }
}
