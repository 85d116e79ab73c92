export const MOST_BYTES = 64 * 1024 * 1024
export const MOST_TENANTS = 100_000
export const DEEPEST = 32
/** Checking stops soon after this many, so that a file which is all wrong costs no more than a sound one. */
export const MOST_PROBLEMS = 100

export const TOO_MANY_TENANTS = 'has more than 100,000 tenants, which is the limit. Split them between deployments.'
export const TOO_DEEP = `is nested more than ${DEEPEST} deep, which is the limit.`
