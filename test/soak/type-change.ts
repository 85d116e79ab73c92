import { asSuperuser, PLACES } from './deployment.js'

/** What every write sends for the column `at`, and the time that each type must store for it, in UTC. */
export const SENT_TIME = '2030-05-01 12:00:00+05:30'
export const STORED_TIME = { timestamp: '12:00', timestamptz: '06:30' }

const LOCK_NOT_AVAILABLE = '55P03'

/** Changes the type of `at` in every table. The default of `at_type` changes with it, so each row tells which it met. */
export async function changeType(server, type) {
  for (const { database, table } of PLACES) {
    const alter = `set lock_timeout = '2s'; alter table ${table} alter at type ${type}, alter at_type set default '${type}'`
    await asSuperuser(server, database, (sql) => sql.unsafe(alter)).catch((error) => {
      // A transaction that is left open is for another check to report.
      if (error.code !== LOCK_NOT_AVAILABLE) throw error
    })
  }
}
