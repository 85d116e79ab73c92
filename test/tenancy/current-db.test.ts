import { describeCurrentDb } from './current-db.js'

describeCurrentDb()
