import { expect, it } from 'vitest'
import { breakages } from './breakages.js'
import { soakMoves } from './moves/soak-moves.js'
import { soak } from './soak.js'

// The soaks find nothing in the package as it is, so what they find in a copy comes of its breakage.
it.each(Object.keys(breakages))(
  'catches the copy of `npm run soak -- --break %s`',
  { timeout: 240_000 },
  async (breakage) => {
    const { caughtBy, shownBy, during, moves = 1 } = breakages[breakage]
    const onlyFaults = shownBy ? [shownBy] : []
    const { findings } =
      during === 'moves'
        ? await soakMoves({ moves, clients: 4, seed: 1, breakage, onlyHardships: onlyFaults, stopAt: caughtBy })
        : await soak({ requests: 400, clients: 24, seed: 1, minutes: 2, breakage, onlyFaults, stopAt: caughtBy })

    expect(findings.crash).toBeUndefined()
    expect(findings).toHaveProperty(caughtBy)
  },
)
