import type { FastifyReply } from 'fastify'
import { TenantBusy, TenantUnavailable } from '../errors.js'

const RETRY_SECONDS = '1'

/** Set on the reply, because an application's own error handler does not copy an error's headers. */
export function setRetryAfter(reply: FastifyReply, error: unknown): void {
  if (!(error instanceof TenantBusy || error instanceof TenantUnavailable)) return
  const { headers }: Error & { headers?: Record<string, string> } = error
  reply.header('retry-after', headers?.['retry-after'] ?? RETRY_SECONDS)
}
