import type { FastifyReply } from 'fastify'
import { TenantBusy, TenantUnavailable } from '../errors.js'

const RETRY_SECONDS = '1'

/** Without this, a shared cache would hand one tenant's response to the next. */
export function varyBy(reply: FastifyReply, header: string): void {
  const existing = reply.getHeader('vary')
  if (existing === undefined) {
    reply.header('vary', header)
    return
  }
  const names = [existing].flat().flatMap((line) =>
    String(line)
      .split(',')
      .map((name) => name.trim()),
  )
  if (!names.some((name) => name === '*' || name.toLowerCase() === header)) {
    reply.header('vary', [...names.filter(Boolean), header].join(', '))
  }
}

/** Set on the reply, because an application's own error handler does not copy an error's headers. */
export function setRetryAfter(reply: FastifyReply, error: unknown): void {
  if (!(error instanceof TenantBusy || error instanceof TenantUnavailable)) return
  const { headers }: Error & { headers?: Record<string, string> } = error
  reply.header('retry-after', headers?.['retry-after'] ?? RETRY_SECONDS)
}
