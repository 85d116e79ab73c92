import '../database/drizzle/use-drizzle-1.js'
import { describeCurrentDb } from './current-db.js'

describeCurrentDb()
