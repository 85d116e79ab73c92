import { createHash } from 'node:crypto'
import { z } from 'zod'
import type { Problem } from '../config/checks/problems.js'
import { clash } from '../config/conflicts/database-parts.js'
import { conflicts, type Resource } from '../config/conflicts/resources.js'

/** @internal Left out of the declarations, because users don't have zod. */
export const reservationSchema = z.object({
  id: z.string(),
  claims: z.array(z.object({ digest: z.string(), group: z.string().optional() })),
})

/** The claims of a tenant that is being provisioned. They are hashed, because they hold expanded variables. */
export interface Reservation {
  id: string
  claims: { digest: string; group?: string }[]
}

export function reservationOf(id: string, claims: readonly Resource[]): Reservation {
  return { id, claims: claims.map((claim) => ({ digest: digestOf(claim), group: claim.group })) }
}

export function conflictsWith(reservations: readonly Reservation[], claims: readonly Resource[]): Problem[] {
  if (reservations.length === 0) return []
  return conflicts(claims, (claim) => {
    const { group } = claim
    const digest = digestOf(claim)
    const rival = reservations.find((other) => other.claims.some((c) => c.digest === digest && clash(group, c.group)))
    return rival && `tenant "${rival.id}", which is being created`
  })
}

/** For a store that can't tell other processes. */
export class LocalReservations {
  readonly #held = new Set<Reservation>()

  readonly reservations = async () => [...this.#held]

  readonly reserve = async (reservation: Reservation) => {
    this.#held.add(reservation)
    return async () => void this.#held.delete(reservation)
  }
}

/** A database that is still being made can't be asked who it is, so URLs that differ only in their user count as one. */
function digestOf({ key, keyForAnyUser = key }: Resource): string {
  return createHash('sha256').update(keyForAnyUser).digest('base64url')
}
