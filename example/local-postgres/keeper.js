// The parent of one Postgres server. It stops the server when its own input closes, which happens however the process
// that started it ends, `kill -9` included. A line on the input asks for a stop with that signal.
import { spawn } from 'node:child_process'
import { rmSync } from 'node:fs'

const { command, args, options, removeIfAbandoned } = JSON.parse(process.argv[2])
const server = spawn(command, args, { ...options, stdio: ['ignore', 'inherit', 'inherit'] })
let stopping = false
let abandoned = false

function stop(signal) {
  stopping = true
  server.kill(signal)
  setTimeout(() => server.kill('SIGQUIT'), 10_000)
}

process.stdin.on('data', (line) => stop(String(line).trim()))
process.stdin.on('close', () => {
  if (stopping) return
  abandoned = true
  stop('SIGINT')
})
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stop('SIGINT'))

server.on('exit', (code) => {
  if (abandoned && removeIfAbandoned) rmSync(removeIfAbandoned, { recursive: true, force: true })
  process.exit(code ?? 1)
})
