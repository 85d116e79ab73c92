import { existsSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { parse } from 'jsonc-parser'
import { afterEach, describe, expect, it, vi } from 'vitest'
import { CHANNELS, COMMANDS, EXPORTS, GLOBAL_FLAGS, METHODS, OPTIONS } from '../compatibility/surface.js'
import { checkConfig, checkConfigText } from '../config/fixtures.js'
import { anchorsOf, blocksIn, pageAt, pages, relativeLinksOf, root } from './pages.js'

describe('links', () => {
  it('are looked for in the README and in folders under docs too', () => {
    expect(relativeLinksOf(pageAt('README.md'))).toContain('docs/performance.md')
    expect(relativeLinksOf(pageAt('docs/recipes/README.md'))).toContain('../lifetimes.md')
  })

  it.for(pages.map((page) => [page.path, page]))('in %s lead to a file and a heading that exist', ([, page]) => {
    const broken = relativeLinksOf(page).filter((link) => {
      const [file, anchor] = link.split('#')
      const path = file ? join(dirname(page.path), decodeURI(file)) : page.path
      const target = pageAt(path)
      return !existsSync(join(root, path)) || (anchor && target && !anchorsOf(target).includes(anchor))
    })
    expect(broken).toEqual([])
  })
})

describe('names', () => {
  it('has every export, method, option, flag and channel somewhere in the manual', () => {
    const manual = pages
      .filter(({ path }) => path.startsWith('docs/'))
      .flatMap(({ prose, blocks }) => [prose, ...blocks.map(({ code }) => code)])
    const words = new Set(manual.join(' ').match(/tenantry:[\w:]+|[\w-]+/g))
    const names = [
      ...[EXPORTS, METHODS, COMMANDS].flatMap((group) => Object.values(group).flat()),
      ...[COMMANDS, CHANNELS, ...Object.values(OPTIONS)].flatMap((group) => Object.keys(group)),
      ...GLOBAL_FLAGS,
    ].flatMap((name) => name.match(/[\w:-]+/g))
    expect(names).toEqual(expect.arrayContaining(['asLogger', 'drainTimeoutMs', '--hold', 'tenantry:unit:end']))
    expect(names.filter((name) => !words.has(name))).toEqual([])
  })

  it('gives contributors only paths that exist in the repository', () => {
    const paths = pages.flatMap(({ prose }) => prose.match(/(?<=`)(src|test)\/[\w/.-]+(?=`)/g) ?? [])
    expect(paths).toContain('src/timings.ts')
    expect(paths.filter((path) => !existsSync(join(root, path)))).toEqual([])
  })
})

describe('tenants files', () => {
  const origin = { folder: root, hasStore: false }
  const isTenantsFile = ({ language, code }) =>
    language === 'jsonc' || /"(tenants|catalog|identify|defaults)":\s*(\{|\[\s*\{)/.test(code)

  afterEach(() => vi.unstubAllEnvs())

  /** Gives each variable a value of the kind that its name suggests, and no two the same. */
  function setVariables(text) {
    for (const [, name] of text.matchAll(/\$\{(\w+)\}/g)) {
      const word = name.toLowerCase().replaceAll('_', '-')
      const server = `postgres://user:password@${word}.test`
      const isUrl = /URL|REPLICA|DATABASE|CATALOG/.test(name)
      const plain = /SECRET/.test(name) ? word.padEnd(32, '0') : word
      vi.stubEnv(name, /SERVER|CLUSTER/.test(name) ? server : isUrl ? `${server}/app` : plain)
    }
  }

  const shown = blocksIn('jsonc', 'json').filter(isTenantsFile)
  const example = { place: 'tenants.example.json', code: readFileSync(join(root, 'tenants.example.json'), 'utf8') }

  it.for([example, ...shown].map(({ place, code }) => [place, code]))('%s is valid', ([place, code]) => {
    setVariables(code)
    const errors = []
    const value = parse(code, errors, { allowTrailingComma: true })
    expect(errors).toEqual([])
    // A page may show one tenant, or some keys, in place of a whole file.
    const defaults = { connectionString: 'postgres://user@host.test/app_{id}' }
    const tenants = 'id' in value ? [value] : [{ id: value.identify?.default ?? 'acme' }]
    const checked =
      'tenants' in value || 'catalog' in value
        ? checkConfigText(code, place, origin)
        : checkConfig({ defaults, tenants, ...('id' in value ? {} : value) }, origin)
    expect(checked.tenants ?? checked.catalog).toBeDefined()
  })
})
