import { createHash } from 'node:crypto'
import { z } from 'zod'
import { type Claim, clash, conflicts } from '../config/claims.js'
import type { Problem } from '../config/problems.js'

export const reservationSchema = z.object({
  id: z.string(),
  claims: z.array(z.object({ digest: z.string(), group: z.string().optional() })),
})

/** The claims of a tenant that is being provisioned. They are hashed, because they hold expanded variables. */
export type Reservation = z.infer<typeof reservationSchema>

export function reservationOf(id: string, claims: readonly Claim[]): Reservation {
  return { id, claims: claims.map(({ key, group }) => ({ digest: digestOf(key), group })) }
}

export function conflictsWith(reservations: readonly Reservation[], claims: readonly Claim[]): Problem[] {
  if (reservations.length === 0) return []
  return conflicts(claims, ({ key, group }) => {
    const digest = digestOf(key)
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

function digestOf(key: string): string {
  return createHash('sha256').update(key).digest('base64url')
}
