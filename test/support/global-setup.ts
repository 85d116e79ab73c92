import type { TestProject } from 'vitest/node'
import { startServer } from './server.js'

declare module 'vitest' {
  interface ProvidedContext {
    postgres: { url: string; port: number }
  }
}

export default async function setup(project: TestProject) {
  const { url, port, destroy } = await startServer()
  project.provide('postgres', { url, port })
  return destroy
}
