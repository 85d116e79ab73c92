import { words } from '../../sql/token-list.js'
import { plainText, type TenantPlace } from './edits.js'

/** The condition that keeps a catalog's row, which is called `_row`, if the tenant may see it. */
type Scope = (place: TenantPlace) => string

/** The tenant's ledger lies among its tables, where a database of its own would not have it. */
const notLedger = (column: string) => `${column}::text !~ '^_+drizzle_migrations'`

function schemas(place: TenantPlace, column: 'oid' | 'nspname'): string {
  const { schema, sharedSchemas, namedSchemas = [], publicIsTaken } = place
  const shared = sharedSchemas.filter((name) => name !== 'public' || !publicIsTaken)
  const names = [schema, ...shared, ...namedSchemas, 'pg_catalog', 'information_schema'].map(plainText).join(', ')
  return `(select _schema.${column} from pg_catalog.pg_namespace _schema where _schema.nspname in (${names}) or _schema.oid = pg_catalog.pg_my_temp_schema())`
}

const inSchema =
  (kind: 'oid' | 'nspname', column: string, name?: string, row = '_row'): Scope =>
  (place) => {
    const visible = `${row}.${column}${kind === 'oid' ? '' : '::name'} in ${schemas(place, kind)}`
    return name === undefined ? visible : `${visible} and ${notLedger(`${row}.${name}`)}`
  }
const byOid = (column: string, name?: string) => inSchema('oid', column, name)
const byName = (column: string, name?: string) => inSchema('nspname', column, name)

const OWNERS = {
  pg_class: ['relnamespace', 'relname'],
  pg_type: ['typnamespace', 'typname'],
  pg_proc: ['pronamespace', 'proname'],
  pg_constraint: ['connamespace', 'conname'],
} as const

/** For a row that belongs to a relation, a type or a function. */
const partOf =
  (owner: keyof typeof OWNERS, column: string): Scope =>
  (place) => {
    const [schema, name] = OWNERS[owner]
    const visible = inSchema('oid', schema, name, '_owner')(place)
    return `exists (select from pg_catalog.${owner} _owner where _owner.oid = _row.${column} and ${visible})`
  }

/** For a row about an object of any catalog. */
const about =
  (catalog: string, column: string): Scope =>
  (place) => {
    const cases = (['pg_class', 'pg_type', 'pg_proc', 'pg_constraint'] as const).map(
      (owner) => `when 'pg_catalog.${owner}'::regclass::oid then ${partOf(owner, column)(place)}`,
    )
    return `case _row.${catalog} ${cases.join(' ')} else true end`
  }

const orOfAnExtension =
  (scope: Scope, catalog: string): Scope =>
  (place) =>
    `(${scope(place)}) or exists (select from pg_catalog.pg_depend _member where _member.classid = 'pg_catalog.${catalog}'::regclass and _member.objid = _row.oid and _member.deptype = 'e')`

const each = (names: string, scope: Scope) => [...words(names)].map((name): [string, Scope] => [name, scope])

/** Catalogs of the whole server or database, such as pg_roles and pg_extension, are the same for every tenant. */
const PG_CATALOG = new Map<string, Scope>([
  ['pg_namespace', (place) => `_row.oid in ${schemas({ ...place, publicIsTaken: false }, 'oid')}`],
  ['pg_class', byOid(...OWNERS.pg_class)],
  ['pg_constraint', byOid(...OWNERS.pg_constraint)],
  ['pg_type', orOfAnExtension(byOid(...OWNERS.pg_type), 'pg_type')],
  ['pg_proc', orOfAnExtension(byOid('pronamespace'), 'pg_proc')],
  ['pg_operator', orOfAnExtension(byOid('oprnamespace'), 'pg_operator')],
  ['pg_opclass', orOfAnExtension(byOid('opcnamespace'), 'pg_opclass')],
  ['pg_opfamily', orOfAnExtension(byOid('opfnamespace'), 'pg_opfamily')],
  ['pg_ts_dict', orOfAnExtension(byOid('dictnamespace'), 'pg_ts_dict')],
  ['pg_ts_config', byOid('cfgnamespace')],
  ['pg_ts_parser', byOid('prsnamespace')],
  ['pg_ts_template', byOid('tmplnamespace')],
  ['pg_collation', byOid('collnamespace')],
  ['pg_conversion', byOid('connamespace')],
  ['pg_statistic_ext', byOid('stxnamespace')],
  ['pg_publication_namespace', byOid('pnnspid')],
  ['pg_default_acl', (place) => `_row.defaclnamespace = 0 or ${byOid('defaclnamespace')(place)}`],
  ['pg_attribute', partOf('pg_class', 'attrelid')],
  ['pg_attrdef', partOf('pg_class', 'adrelid')],
  ['pg_index', partOf('pg_class', 'indrelid')],
  ['pg_trigger', partOf('pg_class', 'tgrelid')],
  ['pg_policy', partOf('pg_class', 'polrelid')],
  ['pg_rewrite', partOf('pg_class', 'ev_class')],
  ['pg_inherits', partOf('pg_class', 'inhrelid')],
  ['pg_partitioned_table', partOf('pg_class', 'partrelid')],
  ['pg_sequence', partOf('pg_class', 'seqrelid')],
  ['pg_foreign_table', partOf('pg_class', 'ftrelid')],
  ['pg_publication_rel', partOf('pg_class', 'prrelid')],
  ['pg_statistic', partOf('pg_class', 'starelid')],
  ['pg_enum', partOf('pg_type', 'enumtypid')],
  ['pg_range', partOf('pg_type', 'rngtypid')],
  ['pg_aggregate', partOf('pg_proc', 'aggfnoid')],
  ['pg_cast', (place) => `${partOf('pg_type', 'castsource')(place)} and ${partOf('pg_type', 'casttarget')(place)}`],
  ['pg_depend', about('classid', 'objid')],
  ...each('pg_description pg_seclabel pg_init_privs', about('classoid', 'objoid')),
  ...each(
    'pg_tables pg_indexes pg_policies pg_rules pg_stats pg_stats_ext pg_stats_ext_exprs pg_publication_tables',
    byName('schemaname', 'tablename'),
  ),
  ...each('pg_views pg_matviews pg_stat_user_functions pg_stat_xact_user_functions', byName('schemaname')),
  ['pg_sequences', byName('schemaname', 'sequencename')],
  ...each(
    `pg_stat_all_tables pg_stat_user_tables pg_stat_xact_all_tables pg_stat_xact_user_tables pg_stat_all_indexes
    pg_stat_user_indexes pg_statio_all_tables pg_statio_user_tables pg_statio_all_indexes pg_statio_user_indexes
    pg_statio_all_sequences pg_statio_user_sequences`,
    byName('schemaname', 'relname'),
  ),
])

const INFORMATION_SCHEMA = new Map<string, Scope>([
  ['schemata', (place) => byName('schema_name')({ ...place, publicIsTaken: false })],
  ...each(
    `tables columns views table_constraints key_column_usage constraint_column_usage constraint_table_usage
    table_privileges column_privileges role_table_grants role_column_grants column_udt_usage column_domain_usage
    column_column_usage column_options view_routine_usage`,
    byName('table_schema', 'table_name'),
  ),
  ...each(
    'referential_constraints check_constraints check_constraint_routine_usage domain_constraints',
    byName('constraint_schema', 'constraint_name'),
  ),
  ...each(
    `routines parameters routine_privileges role_routine_grants routine_column_usage routine_routine_usage
    routine_sequence_usage routine_table_usage transforms`,
    byName('specific_schema'),
  ),
  ...each('triggers triggered_update_columns', byName('trigger_schema')),
  ...each('view_column_usage view_table_usage', byName('view_schema')),
  ...each('domains domain_udt_usage', byName('domain_schema')),
  ...each('attributes udt_privileges role_udt_grants', byName('udt_schema', 'udt_name')),
  ...each(
    'element_types data_type_privileges usage_privileges role_usage_grants',
    byName('object_schema', 'object_name'),
  ),
  ...each('foreign_tables foreign_table_options', byName('foreign_table_schema')),
  ...each('collations collation_character_set_applicability', byName('collation_schema')),
  ['sequences', byName('sequence_schema', 'sequence_name')],
  ['user_defined_types', byName('user_defined_type_schema')],
])

const CATALOGS = new Map([
  ['pg_catalog', PG_CATALOG],
  ['information_schema', INFORMATION_SCHEMA],
])

export const isCatalogSchema = (schema: string | undefined) => CATALOGS.has(schema ?? '')

/** Every subquery of `scopedCatalog` starts with this. */
export const SCOPE_MARK = '(select _row.* from '

/** Writes a subquery with the rows of a system catalog that one tenant may see. Other relations have none. */
export function scopedCatalog(schema: string, name: string): ((place: TenantPlace) => string) | undefined {
  const scope = CATALOGS.get(schema)?.get(name)
  return scope && ((place) => `${SCOPE_MARK}${schema}.${name} _row where ${scope(place)})`)
}

/** The columns, functions and variables that give a schema's name. */
export const SCHEMA_COLUMNS = words(`nspname schemaname schema_name table_schema constraint_schema specific_schema
  routine_schema trigger_schema event_object_schema view_schema domain_schema udt_schema object_schema sequence_schema
  unique_constraint_schema foreign_table_schema collation_schema user_defined_type_schema type_udt_schema
  statistics_schemaname`)
