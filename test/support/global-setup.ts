import { join } from 'node:path'
import type { TestProject } from 'vitest/node'
import { runFolder } from './run-folder.js'
import { startServer } from './server.js'

declare module 'vitest' {
  interface ProvidedContext {
    postgres: { url: string; port: number }[]
  }
}

/** A server for each worker, so that no test meets the connections and locks of a test in another file. */
export default async function setup(project: TestProject) {
  const folder = runFolder()
  // From Node 22 on, this spares each child process the compiling of the peers.
  process.env.NODE_COMPILE_CACHE ??= join(folder, 'compile-cache')
  const servers = []
  while (servers.length < project.config.maxWorkers) servers.push(await startServer({ cluster: 'shared' }))
  project.provide(
    'postgres',
    servers.map(({ url, port }) => ({ url, port })),
  )
  return async () => void (await Promise.all(servers.map((server) => server.destroy())))
}
