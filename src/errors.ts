import createError, { type FastifyError } from '@fastify/error'

/** What a sign-up form needs to know of a problem, to show its own words beside the right field. */
export type ProblemKind = 'id-taken' | 'id-invalid' | 'id-reserved' | 'host-taken' | 'host-invalid' | 'other'

/** One of the `problems` of a refused tenants file, create or update. */
export interface ConfigProblem {
  /** Such as `tenants[2].hosts[0]`. Empty for a problem of the whole. */
  readonly path: string
  /** In the tenants file, counted from 1. */
  readonly line?: number
  readonly kind: ProblemKind
  /** For an operator: it may name other tenants and their databases. */
  readonly message: string
}

interface ErrorWithProblems extends FastifyError {
  problems?: ConfigProblem[]
}

interface ErrorWithProblemsConstructor {
  new (message?: unknown, ...rest: unknown[]): ErrorWithProblems
  (message?: unknown, ...rest: unknown[]): ErrorWithProblems
  readonly prototype: ErrorWithProblems
}

export const TenantRequired = createError('TENANT_REQUIRED', 'The request names no tenant. %s', 400)
export const TenantConflict = createError('TENANT_CONFLICT', 'The request names more than one tenant: %s.', 400)
export const TenantForbidden = createError('TENANT_FORBIDDEN', 'The caller may not act for tenant "%s".', 403)
export const TenantSuspended = createError('TENANT_SUSPENDED', 'Tenant "%s" is suspended.', 403)
export const TenantNotFound = createError('TENANT_NOT_FOUND', 'There is no tenant %s.', 404)
export const TenantBusy = createError('TENANT_BUSY', 'Tenant "%s" has too many requests in flight. Try again.', 429)
export const TenantUnavailable = createError('TENANT_UNAVAILABLE', '%s', 503)
export const ConfigInvalid: ErrorWithProblemsConstructor = createError('CONFIG_INVALID', '%s')
export const LifetimeViolation = createError('LIFETIME_VIOLATION', '%s')
export const NoCurrentTenant = createError('NO_CURRENT_TENANT', '%s')
export const ScopeClosed = createError('SCOPE_CLOSED', '%s')
export const UnitOfWorkRolledBack = createError('UNIT_OF_WORK_ROLLED_BACK', '%s')
export const StatementRefused = createError('STATEMENT_REFUSED', '%s')
export const ProvisioningFailed: ErrorWithProblemsConstructor = createError('PROVISIONING_FAILED', '%s')

/** The class of every error that the package throws, by its `code`. */
export const errorCodes = Object.freeze({
  TENANT_REQUIRED: TenantRequired,
  TENANT_CONFLICT: TenantConflict,
  TENANT_FORBIDDEN: TenantForbidden,
  TENANT_SUSPENDED: TenantSuspended,
  TENANT_NOT_FOUND: TenantNotFound,
  TENANT_BUSY: TenantBusy,
  TENANT_UNAVAILABLE: TenantUnavailable,
  CONFIG_INVALID: ConfigInvalid,
  LIFETIME_VIOLATION: LifetimeViolation,
  NO_CURRENT_TENANT: NoCurrentTenant,
  SCOPE_CLOSED: ScopeClosed,
  UNIT_OF_WORK_ROLLED_BACK: UnitOfWorkRolledBack,
  STATEMENT_REFUSED: StatementRefused,
  PROVISIONING_FAILED: ProvisioningFailed,
})

export function isOwnError(error: unknown): error is FastifyError {
  return Object.values(errorCodes).some((errorClass) => error instanceof errorClass)
}

const MOST_CAUSES = 32

/** `error` and what caused it, outermost first. */
export function causesOf(error: unknown): Error[] {
  const found = new Set(error instanceof Error ? [error] : [])
  for (const each of found) {
    const causes = each instanceof AggregateError ? [each.cause, ...each.errors] : [each.cause]
    for (const cause of causes) if (cause instanceof Error && found.size < MOST_CAUSES) found.add(cause)
  }
  return [...found]
}

/** Shared, because the ES module and the CommonJS copy of this package may both be loaded in one process. */
const BEHIND = Symbol.for('fastify-tenantry.behind')

/** Notes on a statement's error, unseen by its caller, that its tenant has migrations pending. */
export const markBehind = (error: Error) => Object.defineProperty(error, BEHIND, { value: true })
export const isBehind = (error: Error) => BEHIND in error

/** Attaches a cause that loggers find, and that an error handler which spreads or serialises the error does not. */
export function withCause<E extends Error>(error: E, cause: unknown): E {
  return Object.defineProperty(error, 'cause', { value: cause, configurable: true, writable: true })
}

/** Text from outside, made safe for a message or a terminal: quoted, cut short, control characters escaped. */
export function quote(text: string, most = 80): string {
  const quoted = JSON.stringify(text.length > most ? `${text.slice(0, most)}…` : text)
  return quoted.replace(/[\p{Cc}\p{Cf}\u2028\u2029]/gu, (char) => `\\u{${char.codePointAt(0)?.toString(16)}}`)
}
