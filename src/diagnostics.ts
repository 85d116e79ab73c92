import { channel } from 'node:diagnostics_channel'

interface EventChannel<Event> {
  /** Check this before taking a time or building an event, so that a channel is free when nobody listens. */
  readonly hasSubscribers: boolean
  publish(event: Event): void
}

interface Timed {
  durationMs: number
}

const events = <Event>(name: string): EventChannel<Event> => channel(`tenantry:${name}`)

export const channels = {
  tenantBuild: events<Timed & { tenantId: string; error?: unknown }>('tenant:build'),
  tenantEvict: events<{ tenantId: string; reason: EvictionReason }>('tenant:evict'),
  scopeOpen: events<{ tenantId: string | undefined; kind: 'request' | 'job' }>('scope:open'),
  scopeClose: events<Timed & { tenantId: string | undefined; kind: 'request' | 'job' }>('scope:close'),
  serviceResolve: events<Timed & { tenantId: string | undefined; name: string; lifetime: string }>('service:resolve'),
  connectionWait: events<Timed & { tenantId: string; server: string; error?: unknown }>('connection:wait'),
  statementEnd: events<Timed & { tenantId: string; text: string; error?: unknown }>('statement:end'),
  unitEnd: events<Timed & { tenantId: string; outcome: 'commit' | 'rollback'; attempt: number }>('unit:end'),
}

export type EvictionReason = 'changed' | 'removed' | 'idle' | 'capacity' | 'evicted' | 'closed'
