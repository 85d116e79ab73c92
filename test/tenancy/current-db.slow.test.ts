import { describe } from 'vitest'
import { lacksPgBouncer } from '../support/pgbouncer.js'
import { describeCurrentDb, describeCurrentDbInMoves } from './current-db.js'

describeCurrentDbInMoves()
describe.skipIf(lacksPgBouncer('tenancy.db'))('through PgBouncer', () => describeCurrentDb({ pooled: true }))
