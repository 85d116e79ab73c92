import { createHash } from 'node:crypto'
import { copyFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { buildSync } from 'esbuild'
import { madeOnce } from './run-folder.js'

const inProject = (path: string) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

/**
 * The path of a file that plain `node` can run in place of `script`, such as `src/cli/main.ts`. It is built once in a
 * run, since a loader would compile the source at each start. It has the tests' short timings, unless `realTimings`.
 * Its `import.meta.url` is the bundle's, two folders below a copy of package.json.
 */
export function bundled(script: URL, { realTimings = false } = {}): string {
  const files = [...(realTimings ? [] : [inProject('test/support/shorten-timings.ts')]), fileURLToPath(script)]
  const contents = files.map((file) => `import ${JSON.stringify(file)}`).join('\n')
  const folder = madeOnce(`bundle-${createHash('sha256').update(contents).digest('hex').slice(0, 12)}`, (draft) => {
    copyFileSync(inProject('package.json'), join(draft, 'package.json'))
    symlinkSync(inProject('node_modules'), join(draft, 'node_modules'))
    buildSync({
      stdin: { contents, resolveDir: inProject('.') },
      alias: {
        'fastify-tenantry': inProject('src/index.ts'),
        'fastify-tenantry/testing': inProject('src/testing/index.ts'),
        'fastify-tenantry/package.json': inProject('package.json'),
      },
      outdir: join(draft, 'dist/cli'),
      entryNames: 'main',
      bundle: true,
      splitting: true,
      packages: 'external',
      platform: 'node',
      format: 'esm',
      target: 'node20',
      keepNames: true,
      ignoreAnnotations: true,
      logLevel: 'error',
    })
  })
  return join(folder, 'dist/cli/main.js')
}
