const ID = /^[A-Za-z0-9_-]{1,63}$/

/** Stands for the central database where a tenant's id is expected. No tenant can have it. */
export const CENTRAL_ID = '(central)'

/** A tenant's id in lower case, or `undefined` if `raw` can't be one. */
export function normalizeId(raw: string): string | undefined {
  if (typeof raw !== 'string') return undefined
  const id = raw.trim()
  // Tested before it is lowered, because the Kelvin sign lowers to "k".
  return ID.test(id) ? id.toLowerCase() : undefined
}
