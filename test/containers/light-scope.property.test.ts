import { fileURLToPath } from 'node:url'
import { inspect } from 'node:util'
import * as awilix from 'awilix'
import { createTenancy, perTenant } from 'fastify-tenantry'
import { expect, it } from 'vitest'
import { ownershipOf as homeOf, setOwnership as setHome } from '../../src/containers/ownership.js'
import { configOf, makeTenancy, probe } from '../support/app.js'
import { seededRandom } from '../support/random.js'

const { aliasTo, asFunction, asValue } = awilix
const IS_14 = 'DisposalMode' in awilix
const NAMES = ['a', 'b', 'c', 'd', 'e', 'f']
const SYMBOL = Symbol('s')
const ODD = [SYMBOL, 'nowhere', 'then', 'toJSON', 'constructor', 'inspect', 'toString', 'valueOf', Symbol.toStringTag]
const KINDS = ['singleton', 'tenant', 'scoped', 'scoped', 'scoped', 'scoped', 'transient', 'leakSafe', 'alias', 'value']
const modules = fileURLToPath(new URL('./modules', import.meta.url))

/** One random program. All that it can observe goes to `trace`; `scopeOf` picks the scope that it runs against. */
async function play(seed, scopeOf) {
  const { pick, below } = seededRandom(seed)
  const trace = []
  const scopes = []
  let built = 0
  const show = (value) => {
    if (scopes.includes(value)) return `scope ${scopes.indexOf(value)}`
    return typeof value === 'function' ? 'function' : inspect(value, { depth: 6 })
  }
  const describe = (error) => `${error.constructor.name} ${error.code} ${error.message} ${error.errors?.length}`
  const attempt = (what, call) => {
    try {
      trace.push(`${what}: ${show(call())}`)
    } catch (error) {
      trace.push(`${what} threw ${describe(error)}`)
    }
  }
  const anyName = () => (below(8) === 0 ? pick(ODD) : pick(NAMES))

  function factory(name, inScope) {
    const needs = Array.from({ length: pick([0, 0, 1, 1, 2]) }, () => pick([...NAMES, 'nowhere']))
    const make = (got) => ({ id: `${String(name)}${++built}`, got })
    const read = (cradle) => make(needs.map((need) => cradle[need]))
    const forgiving = (cradle) => {
      attempt('optional', () => read(cradle))
      return read(cradle)
    }
    const styles = [
      () => asFunction(read),
      () => asFunction(read),
      () => asFunction(new Function('make', `return (${[...new Set(needs)]}) => make([${needs}])`)(make)).classic(),
      () => asFunction(new Function('make', 'return (nowhere = 1) => make(nowhere)')(make)).classic(),
      () => asFunction(read).inject((container) => ({ a: scopes.indexOf(container) })),
      () => asFunction(() => breakDown(name)),
      // Before version 14, awilix forgets its whole path when a factory catches an error.
      () => asFunction(IS_14 ? forgiving : read),
    ]
    const reentrant = [
      () => asFunction(() => read(scopes[0].createScope().cradle)),
      () => asFunction(() => scopes[0].build(read)),
    ]
    return pick(inScope ? [...styles, ...reentrant] : styles)()
  }

  function resolver(name, kinds, inScope) {
    const kind = pick(kinds)
    if (kind === 'alias') return aliasTo(pick(NAMES))
    if (kind === 'value') return asValue(below(100))
    const [disposal, needed] = [below(4), pick(NAMES)]
    const dispose = async (value) => {
      trace.push(`disposing ${value.id}`)
      if (disposal === 1 && IS_14) attempt('in a disposer', () => scopes[0].resolve(needed))
      await null
      trace.push(`disposed ${value.id}`)
      if (disposal === 2) throw new Error('disposer')
    }
    const plain = factory(name, inScope || kind === 'scoped')
    const made = disposal === 0 ? plain : plain.disposer(dispose)
    if (kind === 'tenant') return perTenant(made)
    if (kind === 'unknown') return made.setLifetime('WEEKLY')
    return kind === 'leakSafe' ? { ...made, isLeakSafe: true } : made[kind]()
  }

  const inScope = (name) => resolver(name, [...KINDS.filter((kind) => kind !== 'tenant'), 'unknown'], true)
  const calls = {
    cradle: (scope) => scope.cradle[anyName()],
    resolve: ({ resolve }) => resolve(anyName(), pick([undefined, { allowUnregistered: true }])),
    register: ({ register }) => register(pick([...NAMES, SYMBOL]), inScope('own')),
    registerMany: (scope) => scope.register({ [pick(NAMES)]: inScope('x'), [SYMBOL]: inScope('y') }),
    has: ({ hasRegistration, getRegistration }) => [hasRegistration(anyName()), getRegistration(anyName())?.lifetime],
    createScope: ({ createScope }) => scopes.push(createScope()),
    build: ({ build }) => build(pick([inScope('built'), ({ a }) => [a], class Empty {}, undefined, 'a'])),
    list: (scope) => [Reflect.ownKeys(scope.registrations), Object.keys(scope.cradle), [...scope.cradle]],
    cache: (scope) => [...scope.cache].map(([name, { value }]) => [name, value]),
    forget: (scope) => scope.cache.delete(pick(NAMES)),
    print: (scope) => [inspect(scope), inspect(scope.cradle), JSON.stringify(scope.cradle), 'a' in scope.cradle],
    assign: (scope) => Object.assign(scope.cradle, { a: 1 }),
  }
  const common = ['cradle', 'cradle', 'cradle', 'resolve', 'resolve', 'register']
  // Half of the programs make only the common calls, and so never cause a real scope to be made.
  const repertoire = below(2) ? common : [...common, ...common, ...Object.keys(calls), 'dispose']

  const silent = { child: () => silent, error: ({ err }) => trace.push(`logged ${err.message}`) }
  for (const level of ['fatal', 'warn', 'info', 'debug', 'trace']) silent[level] = () => {}
  const services = Object.fromEntries(NAMES.map((name) => [name, resolver(name, KINDS, false)]))
  const overrides = { [pick(NAMES)]: resolver('override', KINDS, false) }
  const options = { config: configOf(), verify: false, logger: silent, services, configureTenant: () => overrides }
  const tenancy = createTenancy(options)
  await tenancy.run('acme', async (light) => {
    const { scope, end } = scopeOf(light, trace)
    scopes.push(scope)
    for (let step = 0; step < 25; step++) {
      const [call, target] = [pick(repertoire), pick(scopes)]
      if (call !== 'dispose') attempt(call, () => calls[call](target))
      else {
        const mode = { mode: pick(['SERIAL', undefined]) }
        const outcomes = await Promise.allSettled([target.dispose(mode), target.dispose(mode)])
        trace.push(...outcomes.map(({ reason }) => `dispose: ${reason && describe(reason)}`))
        await new Promise(setImmediate)
      }
    }
    await end?.()
  })
  if (IS_14) attempt('afterwards', () => scopes[0].resolve('a'))
  await tenancy.close()
  return trace
}

function breakDown(name) {
  throw new RangeError(`${String(name)} is broken`)
}

/** The reference: `createScope()` of the tenant's container, disposed dependents first. */
function realScope(light, trace) {
  const home = homeOf(light)
  const scope = home.tenant.container.createScope()
  setHome(scope, home)
  const logged = (error) => trace.push(`logged ${error.message}`)
  async function end() {
    if (IS_14) return scope.dispose({ mode: 'SERIAL' }).catch(({ errors }) => errors.forEach(logged))
    for (const [, { resolver, value }] of [...scope.cache].reverse()) await resolver.dispose?.(value).catch(logged)
  }
  return { scope, end }
}

it('gives a program the same instances, errors, paths and disposal order as a real awilix scope', {
  timeout: 120_000,
}, async () => {
  // awilix reports failed disposers together at the end, and the tenancy logs each at once.
  const inOrder = (trace) => trace.toSorted((a, b) => a.startsWith('logged') - b.startsWith('logged'))
  let seen = ''
  for (let seed = 0; seed < 200; seed++) {
    const expected = inOrder(await play(seed, realScope))
    expect(inOrder(await play(seed, (scope) => ({ scope }))), `seed ${seed}`).toEqual(expected)
    seen += expected.join()
  }
  const rare = ['Cyclic', 'shorter lifetime', 'LIFETIME_VIOLATION', 'AwilixRegistrationError', 'AwilixTypeError']
  for (const text of [...rare, 'Unknown lifetime', 'logged disposer', ' -> nowhere']) expect(seen).toContain(text)
})

it('loads modules into one scope alone', async () => {
  const tenancy = makeTenancy()
  await tenancy.run('acme', async (scope) => {
    const child = scope.register({ early: asValue(1) }).createScope()
    expect(await scope.loadModules(['greeting.js'], { cwd: modules, esModules: true })).toBe(scope)
    expect([child.cradle.early, child.hasRegistration('greeting')]).toEqual([1, true])
    expect(scope.resolve('greeting')).toEqual(scope.build((await import('./modules/greeting.js')).default))
  })
  expect(await tenancy.run('acme', (scope) => scope.hasRegistration('greeting'))).toBe(false)
})

it('refuses a scope that is kept after its job, on every version of awilix', async () => {
  const events = []
  const kept = await makeTenancy({ services: { probe: probe(events) }, verify: false }).run('acme', (scope) => scope)
  expect(() => kept.cradle.probe).toThrow(awilix.AwilixResolutionError)
  expect(() => kept.cradle.db).toThrow('Container has been disposed')
  expect(events).toEqual([])
})
