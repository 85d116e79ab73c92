import { isSlow, tier } from './vitest.config.js'

/** The soaks, the peers' other versions, the toolchains and the guides. */
export default tier(isSlow)
