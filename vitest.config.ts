import { readdirSync, readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const inProject = (path: string) => fileURLToPath(new URL(path, import.meta.url))

const testFiles = ['test', 'example'].flatMap((folder) =>
  readdirSync(inProject(folder), { withFileTypes: true })
    .filter(({ name }) => !name.startsWith('.'))
    .flatMap((entry) =>
      entry.isDirectory()
        ? readdirSync(inProject(`${folder}/${entry.name}`), { recursive: true }).map((path) => `${entry.name}/${path}`)
        : entry.name,
    )
    .filter((path) => path.endsWith('.test.ts'))
    .map((path) => `${folder}/${path}`),
)

export const isSlow = (path: string) => path.endsWith('.slow.test.ts')

const mocksModules = (path: string) =>
  /\bvi\.(mock|doMock|resetModules)\(|use-drizzle-1/.test(readFileSync(inProject(path), 'utf8'))

/**
 * Runs the test files that `isChosen` picks. Loading drizzle and Fastify again for each file would take longer than most
 * tests do, so only a file that mocks a module gets a process of its own.
 */
export function tier(isChosen: (path: string) => boolean) {
  const files = testFiles.filter(isChosen)
  const project = (name: string, isolate: boolean) => ({
    resolve: {
      alias: [
        { find: /^fastify-tenantry$/, replacement: inProject('src/index.ts') },
        { find: /^fastify-tenantry\/testing$/, replacement: inProject('src/testing/index.ts') },
      ],
    },
    test: {
      name,
      isolate,
      include: files.filter((path) => mocksModules(path) === isolate),
      setupFiles: 'test/support/setup.ts',
      testTimeout: 30_000,
      hookTimeout: 60_000,
      expect: { poll: { timeout: 15_000, interval: 20 } },
    },
  })
  return defineConfig({
    test: {
      globalSetup: 'test/support/global-setup.ts',
      // Tests spend a third of their time waiting for timers and servers, so three workers fill two cores.
      maxWorkers: 3,
      projects: [project('shared', false), project('isolated', true)],
    },
  })
}

export default tier((path) => !isSlow(path))
