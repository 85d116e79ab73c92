import { chmodSync, existsSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/** A folder that the processes of one run share. The first to ask makes it, and removes it when it exits. */
export function runFolder(): string {
  if (process.env.TEST_RUN_FOLDER) return process.env.TEST_RUN_FOLDER
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-run-'))
  chmodSync(folder, 0o755)
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }))
  process.env.TEST_RUN_FOLDER = folder
  return folder
}

/**
 * The folder `name` of this run. If it is not there yet, `fill` writes it under another name, so that no other worker
 * sees it half made. It gives a promise if `fill` does.
 */
export function madeOnce(name: string, fill: (draft: string) => unknown) {
  const folder = join(runFolder(), name)
  if (existsSync(folder)) return folder
  const draft = mkdtempSync(`${folder}-`)
  chmodSync(draft, 0o755)
  function publish() {
    try {
      renameSync(draft, folder)
    } catch (error) {
      if (!existsSync(folder)) throw error
    }
    return folder
  }
  const filled = fill(draft)
  return filled instanceof Promise ? filled.then(publish) : publish()
}
