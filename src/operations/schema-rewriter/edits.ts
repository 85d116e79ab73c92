import { quoteName } from '../../sql/quoting.js'

/** The schemas that a `schema` tenant's migrations search. */
export interface TenantPath {
  schema: string
  sharedSchemas: readonly string[]
  /** Whether `public` is last among them for its extensions alone, and the tenant does not list it. */
  borrowsPublic?: boolean
}

/** Where a `schema` tenant lives, as far as its migration's text depends on it. */
export interface TenantPlace extends TenantPath {
  /** The schemas that the step asks for by name, such as `auth`, and that are no tenant's. */
  namedSchemas?: readonly string[]
  /** Whether `public` holds somebody else's copy of the application's tables, which a look-up must not see. */
  publicIsTaken: boolean
  /** The names that an extension has put in `public`. */
  extensionNames: ReadonlySet<string>
  /** The names of the other objects in the shared schemas. */
  sharedNames: ReadonlySet<string>
}

/** A span of a statement that reads differently for each `schema` tenant. */
export interface Edit {
  start: number
  end: number
  /** The object that it is about, where `write` needs to find it in the place's sets of names. */
  name?: string | undefined
  /** Gives `undefined` to keep the span as it is. */
  write(place: TenantPlace): string | undefined
}

/** What reading some SQL for `schema` tenants has found. */
export interface Findings {
  edits: Edit[]
  /** Why it can't be made to act on one tenant alone, and what to do. */
  problems: string[]
  /** Whether it names an object of the tenant's own. */
  namesOwn: boolean
  /** Whether it reads a system catalog. */
  looksUp: boolean
  /** Whether it installs an extension from within a block. */
  installs: boolean
  /** The functions of earlier statements that it calls, and that read a system catalog or commit. */
  calls: Set<string>
}

export function applyEdits(text: string, edits: readonly Edit[], place: TenantPlace): string {
  let result = ''
  let at = 0
  for (const edit of edits.toSorted((one, other) => one.start - other.start || one.end - other.end)) {
    const written = edit.start < at ? undefined : edit.write(place)
    if (written === undefined) continue
    result += text.slice(at, edit.start) + written
    at = edit.end
  }
  return result + text.slice(at)
}

export const ownPath = ({ schema, sharedSchemas }: TenantPath) => [schema, ...sharedSchemas].map(quoteName).join(', ')

/** What all tenants share must not be built on the tables of the one that came first. */
export const sharedPath = ({ sharedSchemas, borrowsPublic }: TenantPath) =>
  (sharedSchemas.includes('public') && !borrowsPublic ? ['public', ...sharedSchemas] : sharedSchemas)
    .map(quoteName)
    .join(', ')

/** A string constant as a person would write it. Migrations run with `standard_conforming_strings` on. */
export const plainText = (text: string) => `'${text.replaceAll("'", "''")}'`

/** A name as Postgres prints it: in quotes only where it needs them. */
export const printedName = (name: string) => (/^[a-z_][a-z0-9_]*$/.test(name) ? name : quoteName(name))
