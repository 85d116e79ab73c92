import { ConfigInvalid, type ProblemKind, ProvisioningFailed, withCause } from '../../errors.js'
import { explain } from '../../postgres/sqlstates.js'

/** It has `problems`, as a refusal by the store has, so that a form can treat the two alike. */
export function provisioningFailed(message: string, kind: ProblemKind = 'other'): Error {
  return Object.assign(new ProvisioningFailed(message), { problems: [{ path: '', kind, message }] })
}

/** Turns a failure of `work` into a `PROVISIONING_FAILED` that starts with `outcome`. */
export async function orRefuse<T>(outcome: string, work: Promise<T>): Promise<T> {
  try {
    return await work
  } catch (error) {
    if (error instanceof ConfigInvalid) throw error
    const kind = error instanceof ProvisioningFailed ? error.problems?.[0]?.kind : undefined
    throw withCause(provisioningFailed(`${outcome} ${explain(error)}`, kind), error)
  }
}
