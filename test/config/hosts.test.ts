import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { normalizeHost } from '../../src/config/hosts.js'
import { normalizeId } from '../../src/config/ids.js'

const seeded = { seed: 1, numRuns: 2000 }

describe('a host', () => {
  it.each([
    ['ACME.Example.com.:8443', 'acme.example.com'],
    [' acme.test ', 'acme.test'],
    ['acme.test:', 'acme.test'],
    ['Bücher.example', 'xn--bcher-kva.example'],
    ['bu\u0308cher。example', 'xn--bcher-kva.example'],
    ['my_shop.localhost', 'my_shop.localhost'],
    ['127.0.0.1:3000', '127.0.0.1'],
    ['[0:0::1]:3000', '[::1]'],
  ])('%s is %s', (raw, host) => expect(normalizeHost(raw)).toBe(host))

  it.each([
    '',
    '.',
    'a..b',
    'acme.test..',
    'acme.test:65536',
    'acme.test:80:80',
    'globex.test@acme.test',
    'acme.test/ü',
    'acm%65.tëst',
    'acme.test／x',
    'acme.test, globex.test',
    'ac\tme.tëst',
    '*.acme.test',
    '[1.2.3.4]',
    `${'a'.repeat(64)}.test`,
    `${'a.'.repeat(127)}a`,
    undefined,
  ])('%j is malformed', (raw) => expect(normalizeHost(raw)).toBeUndefined())

  it('is the same in every case, with any port and with a trailing dot', () => {
    const spelled = fc.domain().chain((host) => fc.tuple(fc.constant(host), fc.mixedCase(fc.constant(host))))
    fc.assert(
      fc.property(spelled, fc.boolean(), fc.option(fc.nat(65_535)), ([host, mixed], dot, port) => {
        fc.pre(host.length <= 253)
        expect(normalizeHost(`${mixed}${dot ? '.' : ''}${port === null ? '' : `:${port}`}`)).toBe(host)
      }),
      seeded,
    )
  })

  it('comes out of any text as nothing, or as plain ASCII that normalises to itself', () => {
    const unit = fc.oneof(
      fc.constantFrom(...'aZ09.-_:[]@/%ü。ß\u212a\u00ad\ud800 '),
      fc.string({ unit: 'binary', maxLength: 1 }),
    )
    let accepted = 0
    fc.assert(
      fc.property(fc.string({ unit, maxLength: 6 }), (raw) => {
        const host = normalizeHost(raw)
        if (host === undefined) return
        accepted++
        expect(host).toMatch(/^(?:[a-z0-9_.-]+|\[[0-9a-f:]+\])$/)
        expect(normalizeHost(host)).toBe(host)
      }),
      seeded,
    )
    expect(accepted).toBeGreaterThan(100)
  })
})

describe('an id', () => {
  it('is compared without case or stray spaces', () => expect(normalizeId(' Acme_1-x ')).toBe('acme_1-x'))

  it.each(['', 'a b', 'a.b', 'a'.repeat(64), '\u212acme', 'acme\0', 7])('%j is malformed', (raw) =>
    expect(normalizeId(raw)).toBeUndefined(),
  )
})
