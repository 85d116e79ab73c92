import { parseConnectionString } from '../../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../../config/types.js'
import { ownerUrl } from '../../../postgres/places.js'
import type { Address, Mark } from './mark.js'

export function addressOf(record: TenantRecord): Address {
  const { server, database, user } = parseConnectionString(ownerUrl(record))
  const { isolation, schemaName, tenantValue } = record
  return { server, database, user, isolation, schemaName, tenantValue }
}

/** `host:port/database`, with `/schema` for a schema tenant. */
export const nameOf = ({ server, database, schemaName }: Address) =>
  [server, database, ...(schemaName === undefined ? [] : [schemaName])].join('/')

const sameAddress = (one: Address, other: Address) =>
  nameOf(one) === nameOf(other) && one.isolation === other.isolation && one.tenantValue === other.tenantValue

/** Whether the address of an old copy is that of this place, whose mark is `mark`. */
export const leadsTo = (address: Address, record: TenantRecord, mark: Mark | undefined) =>
  sameAddress(address, addressOf(record)) || (address.move !== undefined && address.move === mark?.move)
