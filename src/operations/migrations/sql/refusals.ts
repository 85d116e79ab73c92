import type { Isolation } from '../../../config/types.js'
import { keyword, nameOf, type Token } from '../../../sql/lexer.js'
import type { Redirect } from '../../../sql/redirects.js'
import { bodyOf } from './body.js'
import { otherSchema, type Subject } from './subjects.js'

export interface Refusal {
  under: readonly Isolation[]
  /** What is refused, why, and what to do. */
  reason: string
}

interface Reading {
  tokens: readonly Token[]
  code: readonly Token[]
  subjects: readonly Subject[]
  redirects: readonly Redirect[]
}

const ALL: readonly Isolation[] = ['database', 'schema', 'row']
const BY_HAND = 'Take it out of the file, and run it by hand.'
const NO_TRANSACTION = `can't run in a transaction, and each file is applied in one.`

/** Tried on a statement's leading words. The first group names what is refused. */
const BY_HEAD: readonly [RegExp, readonly Isolation[], string][] = [
  [
    /^(create (?:unique )?index concurrently) /,
    ALL,
    `${NO_TRANSACTION} Write CREATE INDEX IF NOT EXISTS in the file, and build the index by hand first where the table is large.`,
  ],
  [/^(drop index concurrently) /, ALL, `${NO_TRANSACTION} Leave out CONCURRENTLY.`],
  [/^(reindex) (?:.* )?(?:concurrently|schema|database|system) /, ALL, `of this kind ${NO_TRANSACTION} ${BY_HAND}`],
  [/^alter table .* (detach partition) .*concurrently /, ALL, `CONCURRENTLY ${NO_TRANSACTION} Leave out CONCURRENTLY.`],
  [
    /^(vacuum|discard all|alter system|(?:create|drop) (?:database|tablespace|subscription)) /,
    ALL,
    `${NO_TRANSACTION} ${BY_HAND}`,
  ],
  [
    /^(begin|start transaction|commit|end|abort|prepare transaction|rollback(?! (?:work |transaction )?to )) /,
    ALL,
    'would break up the transaction that each file is applied in. Take it out.',
  ],
  [/^(copy) .* (?:from stdin|to stdout) /, ALL, 'through the client needs psql. Write INSERT statements.'],
  [/^(reset all) /, ALL, 'would undo the settings that keep the file to its tenant. Take it out.'],
  [
    /^(drop (?:role|user|group)(?! mapping)|alter (?:role|user|group)(?= \S+ rename)) /,
    ['database', 'schema'],
    `changes a role of the whole server, which tenants that are not migrated yet still use. ${BY_HAND}`,
  ],
  [
    /^(create (?:publication|event trigger|cast|server|foreign data wrapper)|drop (?:extension|owned)|reassign owned) /,
    ['schema'],
    `acts on the whole database, and so on every tenant in it. ${BY_HAND}`,
  ],
]

const NAMES_PUBLIC = /(?<![\w$."])(?:"public"|public)\s*\./i
const SCHEMA_COLUMN = /^(?:nspname|schemaname|\w+_schema|schema_name)$/

export function findRefusals(reading: Reading): Refusal[] {
  const head = `${reading.tokens.map((token) => keyword(token) || '?').join(' ')} `
  const refusals: Refusal[] = BY_HEAD.flatMap(([pattern, under, reason]) => {
    const named = pattern.exec(head)?.[1]
    return named ? { under, reason: `${named.toUpperCase()} ${reason}` } : []
  })
  const underSchema = schemaRefusal(reading)
  if (underSchema) refusals.push({ under: ['schema'], reason: underSchema })
  if (changesSetting(reading.code, 'row_security')) {
    refusals.push({ under: ['row'], reason: 'Setting row_security could make a backfill miss rows. Take it out.' })
  }
  return refusals
}

function schemaRefusal({ tokens, code, subjects, redirects }: Reading): string | undefined {
  if (changesSetting(code, 'search_path') || (keyword(code[0]) === 'set' && keyword(code[1]) === 'schema')) {
    return "Setting search_path would lead out of the tenant's schema. Take it out; in a function, write SET search_path FROM CURRENT."
  }
  if (subjects.some(({ schema, name, ends }) => schema === 'public' && name === undefined && ends)) {
    return `The schema "public" stands for the tenant's own, which a migration can't drop or rename.`
  }
  const installs = (token: Token, index: number) =>
    keyword(token) === 'extension' && keyword(code[index - 1]) === 'create'
  if (keyword(code[0]) === 'do' && code.some(installs)) {
    return "CREATE EXTENSION in a DO block would install it in one tenant's schema. Give it a statement of its own."
  }
  const shared = subjects.some(otherSchema)
  if (shared && (redirects.length > 0 || !subjects.every(otherSchema))) {
    return "It ties an object that all tenants share to one that each has its own copy of. Keep shared objects free of tenants' ones, and give each a statement of its own."
  }
  const body = bodyOf(tokens)
  const hidden = (token: Token, index: number) =>
    (token.kind === 'string' || token.kind === 'dollar') &&
    NAMES_PUBLIC.test(token.value) &&
    !redirects.some(({ start }) => start > token.start && start < token.end) &&
    (token === body || (body !== undefined && isExecuted(code, index)))
  if (code.some(hidden)) {
    return `It runs SQL from a string that names "public", and a string is never redirected. Leave the schema out of the name.`
  }
  const asksForPublic = (token: Token, index: number) =>
    token.kind === 'string' &&
    token.value === 'public' &&
    keyword(code[index - 1]) === '=' &&
    SCHEMA_COLUMN.test(nameOf(code[index - 2]) ?? '')
  if (code.some(asksForPublic)) {
    return `It looks for objects in 'public', where a tenant has none. Compare with current_schema() instead.`
  }
  return undefined
}

function isExecuted(code: readonly Token[], index: number): boolean {
  for (let at = index; at >= 0 && keyword(code[at]) !== ';'; at--) if (keyword(code[at]) === 'execute') return true
  return false
}

function changesSetting(code: readonly Token[], setting: string): boolean {
  return code.some((token, index) => {
    if (token.value.toLowerCase() !== setting) return false
    const at = (step: number) => keyword(code[index + step])
    if (token.kind === 'string') return at(-1) === '(' && at(-2) === 'set_config'
    // A function may keep the path that it is made under, or have none: neither leads to another schema's tables.
    const isHarmless = at(1) === 'from' || (keyword(code[0]) === 'create' && code[index + 2]?.value === '')
    return ['set', 'reset', 'local', 'session'].includes(at(-1)) && !isHarmless
  })
}
