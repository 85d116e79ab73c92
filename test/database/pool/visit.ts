export const PATIENT = { acquireTimeoutMs: 120_000, idleTimeoutMs: 600_000 }

/** A pool whose count is late swaps connections and does not grow, and a busy machine makes every count late. */
export const PATIENT_TIMINGS = { capacityWaitMs: 30_000, capacityAnswerMs: 60_000 }

/** One request for each tenant, `width` at a time. It rejects if one fails or reaches another tenant's database. */
export async function visit(tenancy, ids: string[], width = 16) {
  const queue = ids.values()
  const client = async () => {
    for (const id of queue) {
      const [row] = await tenancy.run(id, ({ cradle }) => cradle.db.execute('select current_database()'))
      if (row.current_database !== id) throw new Error(`${id} reached ${row.current_database}.`)
    }
  }
  await Promise.all(Array.from({ length: width }, client))
}
