#!/usr/bin/env node
import { run } from './program.js'

// A reader that has had enough, such as `head`, must not cut a migration short.
for (const stream of [process.stdout, process.stderr]) {
  stream.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error
  })
}

process.exitCode = await run(process.argv.slice(2))

// A module that --app loaded may hold a pool or a timer of its own, which would keep the process alive.
process.stdout.write('', () => process.stderr.write('', () => setTimeout(() => process.exit(), 200).unref()))
