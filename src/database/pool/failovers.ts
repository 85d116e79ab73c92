import { timings } from '../../timings.js'
import type { Connection } from './connection.js'
import type { DatabasePool } from './database-pool.js'

interface State {
  hasBeenWritable: boolean
  /** When it was first found read-only, since it was last writable. */
  readOnlySince: number | undefined
  replacedAt: number
}

/**
 * Replaces connections that are still open but lead to a server that is no longer the primary: one that has fallen
 * silent, or stays up read-only. Only a new connection can tell where the server's name leads now, so one read-only
 * connection at a time is replaced, with a pause in between. A database pool that has never been writable and is only read
 * from is a replica, and is left alone.
 */
export class Failovers {
  readonly #states = new WeakMap<DatabasePool, State>()
  #replacedAt = Number.NEGATIVE_INFINITY

  constructor(private readonly retire: (databasePool: DatabasePool, connection: Connection) => void) {}

  opened(databasePool: DatabasePool, connection: Connection): void {
    if (connection.isReadOnly) return
    const state = this.#stateOf(databasePool)
    state.hasBeenWritable = true
    state.readOnlySince = undefined
    for (const other of [...databasePool.connections]) if (other.isReadOnly) this.retire(databasePool, other)
  }

  /** Call when a connection comes back that is read-only, has refused a write, has been severed, or is due to ask. */
  review(databasePool: DatabasePool, connection: Connection): void {
    if (connection.severed) {
      // The idle ones took the same route, and each would keep a statement waiting for an answer.
      for (const idle of [...databasePool.idle]) {
        idle.sever()
        this.retire(databasePool, idle)
      }
    } else if (connection.isReadOnly && performance.now() <= connection.askAt) {
      this.#replaceIfDue(databasePool, connection)
    } else if (!connection.retired && !connection.lost) {
      const { refusedWrite } = connection
      connection.refusedWrite = undefined
      void connection.askIfReadOnly().then(() => {
        if (connection.isReadOnly) this.#replaceIfDue(databasePool, connection, refusedWrite)
      })
    }
  }

  #replaceIfDue(databasePool: DatabasePool, connection: Connection, refusedWrite = connection.refusedWrite): void {
    if (connection.retired || !databasePool.connections.has(connection)) return
    const state = this.#stateOf(databasePool)
    const now = performance.now()
    const hasTurned = !connection.openedReadOnly
    connection.refusedWrite = undefined

    if (!state.hasBeenWritable) {
      if (!refusedWrite) return
      // A further database may be a replica that the application writes to by mistake.
      if (refusedWrite === 'further' && now - connection.openedAt < timings.failoverLongPauseMs) return
    }
    state.readOnlySince ??= now
    const isUrgent = refusedWrite || now - state.readOnlySince < timings.switchoverMs
    if (now - state.replacedAt < (isUrgent ? timings.failoverDatabasePauseMs : timings.failoverLongPauseMs)) return
    if (!hasTurned && now - this.#replacedAt < timings.failoverServerPauseMs) return
    state.replacedAt = this.#replacedAt = now
    // The others have turned read-only too, and would each find that out by failing a write.
    for (const each of hasTurned ? [...databasePool.connections] : [connection]) this.retire(databasePool, each)
  }

  #stateOf(databasePool: DatabasePool): State {
    const state = this.#states.get(databasePool) ?? {
      hasBeenWritable: false,
      readOnlySince: undefined,
      replacedAt: Number.NEGATIVE_INFINITY,
    }
    this.#states.set(databasePool, state)
    return state
  }
}
