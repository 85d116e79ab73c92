import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { request } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { onTestFinished } from 'vitest'

const root = fileURLToPath(new URL('../..', import.meta.url))

/** Only its owner can enter it, as with a home folder. */
export function privateFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'tenantry-example-'))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 10 }))
  return folder
}

function processes() {
  const lines = execFileSync('ps', ['-A', '-ww', '-o', 'pid=,ppid=,stat=,args='], { encoding: 'utf8' })
    .trim()
    .split('\n')
  return lines
    .map((line) => /^\s*(\d+)\s+(\d+)\s+(\S+)\s+(.*)/.exec(line))
    .filter((fields) => fields && !fields[3].startsWith('Z'))
    .map(([, pid, parent, , command]) => ({ pid: Number(pid), parent: Number(parent), command }))
}

export function descendants(pid, all = processes()) {
  return all.filter(({ parent }) => parent === pid).flatMap((child) => [child, ...descendants(child.pid, all)])
}

export const stillRunning = (earlier) => processes().filter(({ pid }) => earlier.some((one) => one.pid === pid))

/** `npm start` in a process group of its own, as a shell would run it. */
export function npmStart(variables) {
  const { DATABASE_SERVER, ROW_DATABASE_SERVER, ...inherited } = process.env
  const npm = spawn('npm', ['start'], { cwd: root, detached: true, env: { ...inherited, PORT: '0', ...variables } })
  let output = ''
  let hasEnded = false
  // The pipes close when the last process that shares them has ended, which may be after npm.
  const ended = once(npm, 'close').then(([code]) => {
    hasEnded = true
    return { code, output }
  })
  const listening = new Promise((resolve) => {
    for (const stream of [npm.stdout, npm.stderr]) {
      stream.on('data', (chunk) => {
        output += chunk
        const port = /Listening on http:\/\/127\.0\.0\.1:(\d+)\./.exec(output)?.[1]
        if (port) resolve(Number(port))
      })
    }
  })
  function pressCtrlC() {
    if (!hasEnded) process.kill(-npm.pid, 'SIGINT')
    return ended
  }
  onTestFinished(pressCtrlC)

  async function ready() {
    const port = await Promise.race([listening, ended.then(() => Promise.reject(new Error(output)))])
    return { port, output, call: (...args) => call(port, ...args), family: descendants(npm.pid) }
  }
  return { npm, ended, ready, pressCtrlC }
}

async function call(port, host, path, body) {
  const headers = { host, ...(body && { 'content-type': 'application/json' }) }
  const outgoing = request({ host: '127.0.0.1', port, path, method: body ? 'POST' : 'GET', headers, agent: false })
  const [response] = await once(outgoing.end(body && JSON.stringify(body)), 'response')
  return { status: response.statusCode, body: JSON.parse(Buffer.concat(await response.toArray()).toString()) }
}
