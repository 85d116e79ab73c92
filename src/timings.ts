/** setTimeout takes anything longer as 1 ms. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1

/**
 * How long the package waits, polls and remembers, where no option decides. None of these is a promise to users. Read a
 * value where it is used, and not into a constant, because the tests shorten them.
 */
export const timings = {
  // Tenant containers and closing
  /** A tenant's requests wait for `configureTenant` and `asyncInit`, and must not pile up behind one that hangs. */
  containerBuildMs: 10_000,
  /** A disposer that waits for a query would wait for good, since none is ever sent. */
  verifyDisposerMs: 250,
  /** One tenant's `configureTenant` that hangs must not keep the process from starting. */
  verifyConfigureMs: 5000,
  /** What each stage of disposal still gets when the drain deadline has passed. */
  afterDrainDeadlineMs: 1000,

  // The checks of a tenant's isolation
  /** How long a pass holds at most. */
  isolationPassMs: 50_000,
  /** How long it holds once more, when a lock kept it from being checked. */
  isolationBlockedMs: 5000,
  isolationRefusalMs: 500,
  /** Reading a policy waits for a migration's lock on its table. */
  isolationCheckMs: 10_000,
  /** Tenants that start together share a rival's answer, and a refused tenant's requests don't each ask again. */
  identityAnswerMs: 2000,
  /** How long a first statement waits for a rival that need not answer. */
  identityWaitMs: 2000,
  /** Reading stored code goes through every function of a database, so it is done less often than the other checks. */
  storedCodeScanMs: 600_000,
  /** How long a look for stored code that could change a session's setting holds, since another process may migrate. */
  sessionTrustMs: 10_000,

  // The pool
  /** A reassignment of a slot that takes longer than this is stuck rather than busy, and must not hold up the others. */
  reassignmentStuckMs: 250,
  /** The pause between two counts of the server's clients: other clients soon get room, and the counts cost little. */
  capacityCountMs: 500,
  /** The same while the pool is over its cap, and other clients may be refused. */
  capacityCountWhenFullMs: 100,
  /** How long the pool goes without counting. A full server may soon have room, and a pooler is likely to stay. */
  capacityRestMs: { full: 1000, unknown: 10_000, pooler: 60_000 },
  /** How long waiters are kept from a reassignment for the sake of a count that has not come back. */
  capacityWaitMs: 1000,
  /** A server that takes longer than this to answer has stopped answering. */
  capacityAnswerMs: 10_000,
  /** The least time between two replacements of a read-only connection, since the name may still lead to the same server. */
  failoverDatabasePauseMs: 2000,
  /** The same for a whole server, so that its many databases don't all reconnect at once. */
  failoverServerPauseMs: 100,
  /** The pause where the server may well be meant to be read-only. */
  failoverLongPauseMs: 30_000,
  /** How long a switchover is expected to take at most. */
  switchoverMs: 60_000,
  /** At the cap, how long a database pool waits for one of its own connections, which is sooner than opening another. */
  holdOffAtCapMs: 10,
  /** The same while many connects are under way, each of which is slowed by every further one. */
  holdOffWhileConnectingMs: 100,
  /** How long a new connection is safe from reassignment, for each tenant that waits for it: about what it cost to open. */
  longestTimeSliceMs: 50,
  /** The server ignores a cancel request that overtakes its statement, so the request is repeated. */
  cancelAgainMs: 250,
  /** How long a server may take to end a cancelled statement, before it counts as having stopped answering. */
  cancelGraceMs: 2000,
  /** How often a connection in use asks whether its server has turned read-only, if it would not be told. */
  readOnlyProbeMs: 5000,
  /** The checks of a large schema can take some seconds on a sound connection. */
  leastCheckMs: 10_000,
  /** Many reassignments draw a warning only if they fall within this time. The warning calls it a minute. */
  churnWindowMs: 60_000,

  // A tenant that is behind
  /** How long a failed statement's caller waits for the look at the ledger, which may find no connection free. */
  behindLookMs: 2000,
  /** How long the answer stands, so that a flood of failures opens few connections. */
  behindLookEveryMs: 5000,

  // Statements
  /** How long a cursor or a COPY holds its connection for an application that neither reads nor writes. */
  streamStallMs: 60_000,
  /** How long the guards keep their list of the tenants' schemas, while the number of tenants stays the same. */
  tenantSchemasMs: 1000,

  // Units of work
  /** How long a server may take to roll back a unit that was cut short, before its connection is closed. */
  rollbackGraceMs: 1000,
  /** Longer for a savepoint, because closing the connection also ends the units around it. */
  savepointGraceMs: 2000,

  // Moves
  /** How long a write waits at a fence that comes with no hold, although the store would tell of one. */
  strayFenceMs: 3000,
  /** The same where the store can't tell: a little longer than the default `holdMs`. */
  unannouncedMoveMs: 35_000,
  /** How often a write at such a fence asks whether it has opened. The writes of one `db` share the question. */
  fencePollMs: 100,
  /** The same during an announced move, whose cut-over takes some tens of milliseconds. */
  cutOverPollMs: 10,
  /** The old place may be dropped before a quiet `db` is used again, so it is asked while it is still there. */
  askOldPlaceAfterMs: 1000,
  /** With no other process to tell, only the units of work that are under way in this one need time. */
  localHoldNoticeMs: 400,
  /** How long work under way may still start statements, once this process has heard of a hold. */
  holdFinishingMs: 200,
  /** How long a store gets to confirm that a hold is over. Past it, each statement asks its own place instead. */
  holdCatchUpMs: 2000,
  /** As often as requests make a user's own store confirm a record. */
  placeConfirmMs: 5000,
  /** How long after a hold its requests may go on waiting for room under the tenant's `limits.concurrentRequests`. */
  holdBacklogMs: 10_000,
  /** How long a stored hold lasts unless its mover renews it. */
  holdLifeMs: 5000,
  /** A fifth of a hold's life, so that a few slow or failed renewals end no hold. */
  holdRenewMs: 1000,
  /** Past `holdMs`, the mover still has to switch the record or open the fence. */
  holdOvertimeMs: 2000,

  // The stores
  /** A pooler or a standby passes no notification on. A mover waits for two polls, so this lengthens every hold. */
  catalogPollMs: 500,
  /** Well within the 20 s after which a reservation expires, and the 30 s after which a silent holder is cut off. */
  catalogHeartbeatMs: 5000,
  /** How long a pooler gets to find a second connection, and how long it is not asked again if it finds none. */
  catalogSecondConnectionMs: 1500,
  catalogSecondConnectionRetryMs: 60_000,
  /** How long an open connection may take over the smallest of queries, before it counts as dead. */
  catalogSilenceMs: 2000,
  /** The pause between two looks for a new primary: short for as long as a switchover may take, and then longer. */
  catalogPrimaryPauseMs: 2000,
  catalogPrimaryLaterPauseMs: 10_000,
  /** An edit is read after one quiet poll, so it is in force within about half a second. */
  filePollMs: 200,
  /** Some file systems keep times to two seconds, so a second save within them may leave `stat` as it was. */
  fileTimeGrainMs: 2200,
  /** A mover waits for three polls, so this lengthens every hold. */
  fileHoldsPollMs: 200,
  /** A process on another machine shows that it is alive only by touching its file, and may stall for a while. */
  fileReservationHeartbeatMs: 2000,
  fileReservationStaleMs: 30_000,
  /** Release 0.1 takes a lock of this age for a dead process's, so its holder touches it much more often. */
  fileLockStaleMs: 10_000,
  fileLockTouchMs: 2000,
  /** Long enough for a dead process's lock to go stale, and for the writers in line to take their turns. */
  fileLockWaitMs: 30_000,
  /** A record is served as it is, then served while the store is asked again, and then only after it was asked. */
  storeFreshMs: 5000,
  storeStaleMs: 30_000,
  /** A user's store that has failed is not asked again by every request. */
  storeRetryMs: 1000,
  /** How long an id or a host counts as nobody's. It is short, because it delays a tenant that was just created. */
  storeMissMs: 2000,
  /** A request waits for a lookup. A list may have 100,000 tenants, and gets longer. */
  storeLookupMs: 5000,
  storeListMs: 30_000,
  /** While lookups of unknown tenants are refused, a list at this interval finds the ones that are really new. */
  storeFloodListMs: 10_000,

  // Operations
  /** How long `doctor` waits for a locked table before it says that a structure could not be read. */
  structureLockMs: 3000,
  /** How long a migration goes on trying for a lock. */
  migrationRetryMs: 60_000,
  /** How often a run looks whether another one has finished a statement outside a transaction. */
  migrationStepPollMs: 200,
  /** The steps in which a file's times move: on most file systems, and on those that keep whole seconds. */
  fileTickMs: 20,
  coarseFileTickMs: 2000,
  /** How long `create database` goes on trying while other sessions are connected to its template. */
  createDatabaseRetryMs: 30_000,
  /** The look for misspelt tenant values locks a shared table, so it gives up after this. */
  spellingLockHeldMs: 1000,
  /** Other tenants queue behind a lock that we wait for, so no such wait is longer than this. */
  briefLockMs: 200,
  /** The server may take a moment to notice that a killed command's connection has closed. */
  tenantLockWaitMs: 200,
  /** A pooler that has only one connection to give has given it to the tenant's lock. A slow connect takes less than this. */
  tenantLockPatienceMs: 2500,
  /** A move that waited for a migration's lock without a limit could wait for ever, for a move the other way. */
  moveAwaitsMigrationMs: 10_000,
  /** A mover that is silent for this long counts as dead: its locks end, and its log takes no more entries. */
  moveLeaseMs: 60_000,
  /** After a round as quick as this, another would not shorten the pause. */
  moveQuickRoundMs: 50,
  /** What the first try at a cut-over gives the tenant's open transactions, and those and the last round together. */
  moveWritersMs: 150,
  movePauseMs: 400,
  /** How long a mover goes on trying to open a fence in a database that it can't reach. */
  moveReopenMs: 5000,

  // Pauses after a failure
  /** Spares whatever `configureTenant` calls, such as a vault, from being asked by every request while it is down. */
  containerBuildBackOff: { firstMs: 250, longestMs: 10_000 },
  /** Short, because a database's statements fail at once for as long as the pause lasts. */
  connectBackOff: { firstMs: 100, longestMs: 2000 },
  /** Short, because the other side of a conflict has ended by the time that we hear of it. */
  /** Just enough for two transactions that conflicted to fall out of step. A request is waiting. */
  unitRetryBackOff: { firstMs: 10, longestMs: 200 },
  /** A write of the tenants file takes some milliseconds. */
  fileLockBackOff: { firstMs: 5, longestMs: 80 },
  /** Long enough for the queries that queued behind a lock to get through. */
  lockBackOff: { firstMs: 200, longestMs: 5000 },
  briefLockBackOff: { firstMs: 400, longestMs: 400 },
  /** Lets the requests that a failed cut-over kept waiting get through. */
  moveRetryBackOff: { firstMs: 100, longestMs: 1000 },
  createDatabaseBackOff: { firstMs: 100, longestMs: 1000 },
}
