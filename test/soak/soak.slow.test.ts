import { expect, it } from 'vitest'
import { soakMoves } from './moves/soak-moves.js'
import { soak } from './soak.js'

it('lets nothing cross, get lost or leak while everything around it fails', { timeout: 360_000 }, async () => {
  const { findings, faults, outcomes, acknowledged } = await soak({ requests: 1500, clients: 24, seed: 1, minutes: 3 })

  expect(findings).toEqual({})
  expect(Object.keys(faults)).toHaveLength(11)
  expect(outcomes.left).toBeGreaterThan(0)
  expect(acknowledged).toBeGreaterThan(50)
})

it('moves tenants under load with no failed request, and no lost, doubled or stale row', {
  timeout: 240_000,
}, async () => {
  const { findings, moves, acknowledged } = await soakMoves({ moves: 4, clients: 8, seed: 1 })

  expect(findings).toEqual({})
  expect(Object.keys(moves)).toHaveLength(4)
  expect(acknowledged).toBeGreaterThan(20)
})
