export { explain, hasCode, isMissingDatabase } from '../database/causes.js'

export const INSUFFICIENT_PRIVILEGE = '42501'
export const OBJECT_IN_USE = '55006'
