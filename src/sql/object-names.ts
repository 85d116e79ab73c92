/*
 * Where SQL names an object in other ways than `schema.name`. A string is data, but for the few functions and types that
 * read it as a name. A migration is rewritten for `any` of those. A tenant's statement is refused only for the `guarded`
 * ones, since naming another schema's collation or text search configuration harms no tenant.
 */

import { words } from './token-list.js'

const tiers = (guarded: string, others: string) => ({
  guarded: new RegExp(`^(?:${guarded})$`),
  any: new RegExp(`^(?:${guarded}|${others})$`),
})

export const NAME_TYPE = tiers('reg(?:class|type|proc|procedure)', 'reg(?:config|dictionary|collation|oper|operator)')

/** Functions whose first argument is a name. */
export const TAKES_A_NAME = tiers(
  'nextval|currval|setval|pg_get_serial_sequence|to_reg(?:class|type|proc|procedure)|pg_(?:total_relation|relation|table|indexes)_size',
  'to_reg(?!namespace|role)\\w+|pg_get_viewdef|pg_partition_(?:tree|root|ancestors)|row_security_active|create_hypertable',
)

/** After one of these, `SCHEMA` is the keyword, and a schema's name follows. */
export const BEFORE_SCHEMA = words('set in on create alter drop reindex')
