import type { Isolation, TenantRecord } from '../config/types.js'
import { StatementRefused } from '../errors.js'
import { splitStatements } from './sql-text.js'

export interface Statement {
  /** One text, or one for each statement of a script. */
  readonly texts: readonly string[]
  readonly params: unknown[]
  /** Rows come as arrays, not as objects. */
  readonly arrays: boolean
  /** The application asked for it to be prepared. */
  readonly prepare: boolean
  /**
   * `single`: shares a transaction with the tenant's settings. `script`: needs a unit of work, or it could commit halfway
   * and go on without those settings. `standalone`: may need to run outside any transaction, as `VACUUM` does.
   */
  readonly kind: 'single' | 'script' | 'standalone'
}

interface Refusal {
  readonly under: readonly Isolation[]
  readonly outline: RegExp
  readonly message: string
}

const QUERY = /^[\s(]*(?:select|insert|update|delete|with|values|merge|table)\s/i
const MAY_COMMIT = /^(?:do|call)\b/

const REFUSALS: readonly Refusal[] = [
  {
    under: ['database', 'schema', 'row'],
    outline: /^(?:begin|start|commit|end|abort|rollback|savepoint|release|prepare transaction)\b/,
    message: "SQL can't begin or end a transaction or savepoint. Use db.transaction() or unitOfWork.run().",
  },
  {
    under: ['database', 'schema', 'row'],
    outline: /^copy\b.* (?:from|to) std(?:in|out)\b/,
    message: "COPY can't stream through db. Use a multi-row insert or a select.",
  },
  {
    under: ['schema', 'row'],
    outline: /^set (?:local )?"?(?:search_path|schema|tenantry|role|session authorization|session_authorization)\b/,
    message: "The tenant's isolation decides the role, the search path and tenantry.tenant_id, so SQL can't set them.",
  },
  {
    under: ['schema', 'row'],
    outline:
      /^(?:set (?!local |transaction |constraints )|(?:reset|discard|listen|prepare|deallocate)\b|declare .* with hold for )/,
    message: 'Session state would reach other tenants on a shared connection. Use SET LOCAL in a unit of work.',
  },
  {
    under: ['schema', 'row'],
    outline: /^create (?:or replace )?(?:global |local )?temp(?:orary)? (?!.* on commit drop\b)/,
    message: 'A temporary table would reach other tenants on a shared connection. Add ON COMMIT DROP.',
  },
  {
    under: ['row'],
    outline: /^truncate\b/,
    message: "TRUNCATE ignores row-level security, and would erase every tenant's rows. Use DELETE.",
  },
]

/** Throws for SQL that would leave its connection unfit for the next borrower, or shed the tenant's isolation. */
export function toStatement(
  text: string,
  params: unknown[],
  arrays: boolean,
  prepare: boolean,
  { isolation }: TenantRecord,
): Statement {
  if (QUERY.test(text) && !text.includes(';')) return { texts: [text], params, arrays, prepare, kind: 'single' }

  const parts = splitStatements(text)
  for (const { outline } of parts) {
    const refusal = REFUSALS.find((candidate) => candidate.under.includes(isolation) && candidate.outline.test(outline))
    if (refusal) throw new StatementRefused(refusal.message)
  }
  // With parameters the text goes whole, for the server to refuse as it does without us.
  if (parts.length > 1 && params.length === 0) {
    return { texts: parts.map((part) => part.text), params, arrays, prepare, kind: 'script' }
  }
  return { texts: [text], params, arrays, prepare, kind: kindOf(parts[0]?.outline ?? '', isolation) }
}

function kindOf(outline: string, isolation: Isolation): Statement['kind'] {
  if (QUERY.test(outline)) return 'single'
  if (isolation === 'database') return 'standalone'
  return MAY_COMMIT.test(outline) ? 'script' : 'single'
}
