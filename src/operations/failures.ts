export { explain, hasCode, isMissingDatabase } from '../postgres/sqlstates.js'

export const INSUFFICIENT_PRIVILEGE = '42501'
export const OBJECT_IN_USE = '55006'
