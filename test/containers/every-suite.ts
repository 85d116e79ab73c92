import * as awilix from 'awilix'
import { describe, expect, it } from 'vitest'

const suites = import.meta.glob(['./*.test.ts', '!./awilix-*', '../testing/*.test.ts'])

/** Declares every test of the containers once more, for a file that has put another version in awilix's place. */
export async function describeContainers(major) {
  it(`runs on awilix ${major}`, async () => {
    expect(awilix.createContainer).toBe((await import(`awilix-${major}`)).createContainer)
  })
  for (const [path, load] of Object.entries(suites))
    describe(`awilix ${major}: ${path}`, async () => void (await load()))
}
