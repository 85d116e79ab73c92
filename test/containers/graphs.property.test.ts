import { aliasTo, asFunction } from 'awilix'
import fc from 'fast-check'
import { createTenancy, perTenant } from 'fastify-tenantry'
import { expect, it } from 'vitest'
import { configOf } from '../support/app.js'

const KINDS = ['singleton', 'tenant', 'scoped', 'transient', 'leakSafe', 'alias']
const RANK = { singleton: 3, tenant: 2, scoped: 1 }

/** Mostly sorted by lifetime and pointing backwards, so that sound graphs are common. */
const graphs = fc
  .array(
    fc.record({
      kind: fc.constantFrom(...KINDS),
      picks: fc.array(fc.nat(59), { maxLength: 3 }),
      classic: fc.boolean(),
      overridden: fc.boolean(),
    }),
    { minLength: 1, maxLength: 7 },
  )
  .map((nodes) =>
    nodes
      .toSorted((a, b) => (RANK[b.kind] ?? 2) - (RANK[a.kind] ?? 2))
      .map(({ picks, ...node }, index) => {
        const target = (pick) => {
          if (pick === 0) return 'nowhere'
          if (pick < 4) return `s${pick % nodes.length}`
          return pick < 16 || index === 0 ? 'tenant' : `s${pick % index}`
        }
        const needs = [...new Set(picks.map(target))]
        return { ...node, name: `s${index}`, needs: node.kind === 'alias' ? [needs[0] ?? 'tenant'] : needs }
      }),
  )

/** The rules, stated without the product's code: what a service reaches through transients must live as long. */
function isSound(graph) {
  const byName = new Map([...graph, { name: 'tenant', kind: 'tenant', needs: [] }].map((node) => [node.name, node]))
  const walk = (name, rank, path) => {
    const node = byName.get(name)
    if (!node || path.includes(name)) return false
    if (node.kind === 'transient' ? rank > 0 : RANK[node.kind] < rank) return false
    return node.needs.every((next) => walk(next, RANK[node.kind] ?? rank, [...path, name]))
  }
  return graph.every((node) => walk(node.name, 0, []))
}

function resolverOf({ kind, needs, classic }) {
  if (kind === 'alias') return aliasTo(needs[0])
  const factory = classic ? new Function(...needs, `return [${needs}]`) : (cradle) => needs.map((name) => cradle[name])
  const resolver = asFunction(factory, {
    injectionMode: classic ? 'CLASSIC' : 'PROXY',
    isLeakSafe: kind === 'leakSafe',
  })
  if (kind === 'tenant') return perTenant(resolver)
  return RANK[kind] ? resolver[kind]() : resolver
}

function tenancyOf(graph) {
  const overrides = graph.filter((node) => node.kind === 'tenant' && node.overridden)
  return createTenancy({
    config: configOf(),
    verify: false,
    services: Object.fromEntries(graph.map((node) => [node.name, resolverOf(node)])),
    configureTenant: () =>
      Object.fromEntries(overrides.map((node) => [node.name, resolverOf({ ...node, kind: 'singleton' })])),
  })
}

it("agrees with a model of which graphs are unsound, and never lets one tenant reach another's instance", async () => {
  const verdicts = { true: 0, false: 0 }
  const property = fc.asyncProperty(graphs, async (graph) => {
    const tenancy = tenancyOf(graph)
    const sound = isSound(graph)
    verdicts[sound]++
    expect((await tenancy.verify()).ok).toBe(sound)

    for (const id of ['acme', 'globex', 'acme']) {
      const outcomes = await Promise.allSettled(
        graph.map(({ name }) => tenancy.run(id, (scope) => scope.resolve(name))),
      )
      expect(outcomes.every((outcome) => outcome.status === 'fulfilled')).toBe(sound)
      const reached = outcomes.flatMap((outcome) => [outcome.value ?? []].flat(Infinity))
      expect(reached.filter((tenant) => tenant.id !== id)).toEqual([])
    }
    await tenancy.close()
  })
  await fc.assert(property, { seed: 20_261_221, numRuns: 600 })
  expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan(100)
})
