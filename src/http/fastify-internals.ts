/*
 * What we use of Fastify beyond its documented interface.
 *
 * - A request's route record, whose hooks, handler and error handlers `Instrumenter` replaces, and the not-found record
 *   that belongs to it.
 * - The list of further servers.
 * - The names of hooks, which Fastify binds, so that the plugin's own can be told only by name. This is not checked,
 *   because tracing libraries wrap hooks too. A hook that has lost its name is tracked twice, which only costs time.
 * - `send` and `then` of a reply, which `HeldReply` and `RequestScopeOwner` replace on single replies.
 * - `assignSocket` and `emit` of Node's own response, and `emit` of its request, which `Pipeline` wraps if they are pipelined.
 * - The classes of request and reply, only to check the above before there is a request.
 */

import type { Server } from 'node:net'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { ConfigInvalid } from '../errors.js'
import { changesIn } from '../tenancy/peers.js'
import type { RouteConfig } from './route.js'

// The descriptions of Fastify's symbols.
const RECORD = 'fastify.context'
const NOT_FOUND = 'fastify.404ContextKey'
const SERVERS = 'fastify.serverBindings'
const REQUEST = 'fastify.Request'
const REPLY = 'fastify.Reply'

export type Hook = (request: FastifyRequest, ...rest: unknown[]) => unknown
export type Handler = (request: FastifyRequest, reply: FastifyReply) => unknown
export type ErrorHandler = (error: unknown, request: FastifyRequest, reply: FastifyReply) => unknown

/** Each of Fastify's request hooks: where it takes `done`, and whether it runs before the reply. */
export const HOOKS = {
  onRequest: { doneAt: 2, early: true },
  preParsing: { doneAt: 3, early: true },
  preValidation: { doneAt: 2, early: true },
  preHandler: { doneAt: 2, early: true },
  preSerialization: { doneAt: 3, early: false },
  onError: { doneAt: 3, early: false },
  onSend: { doneAt: 3, early: false },
  onResponse: { doneAt: 2, early: false },
  onTimeout: { doneAt: 2, early: false },
  onRequestAbort: { doneAt: 1, early: false },
} as const

export type HookName = keyof typeof HOOKS
export const HOOK_NAMES = Object.keys(HOOKS) as HookName[]

/** An error handler that throws hands over to its prototype. */
export interface ErrorHandlers {
  func?: ErrorHandler
}

export type RouteRecord = Record<HookName, Hook[] | null> & {
  config: RouteConfig
  handler: Handler
  errorHandler: ErrorHandlers
}

/** Throws unless Fastify is as described above. Call it when the app is ready, since records get their hooks only then. */
export function requireKnownFastify(app: FastifyInstance): void {
  const record = notFoundRecordOf(app)
  const Request = privateOf<new () => object>(app, REQUEST)
  requireUnchanged({
    "a request's route record": () => Request !== undefined && symbolOf(new Request(), RECORD) !== undefined,
    'the list of further servers': () => Array.isArray(privateOf(app, SERVERS)),
    'reply.then': () => typeof privateOf<{ prototype: FastifyReply }>(app, REPLY)?.prototype.then === 'function',
    'the not-found record': () => Boolean(record),
  })
  requireKnownRecord(record)
}

export function requireKnownRecord(record: RouteRecord | undefined): asserts record {
  requireUnchanged({
    "a route's handler": () => typeof record?.handler === 'function' && typeof record.config === 'object',
    "a route's error handlers": () => typeof record?.errorHandler.func === 'function',
    "a route's hooks": () => HOOK_NAMES.every((name) => record?.[name] === null || Array.isArray(record?.[name])),
  })
}

function requireUnchanged(checks: Record<string, () => boolean>): void {
  const refusal = changesIn('fastify', checks)
  if (refusal) throw new ConfigInvalid(refusal)
}

/** Gives a function that finds a request's route record. It looks the symbol up once, since each copy of Fastify has one. */
export function recordReader(): (request: FastifyRequest) => RouteRecord | undefined {
  let key: symbol | undefined
  return (request) => {
    key ??= symbolOf(request, RECORD)
    return key && Reflect.get(request, key)
  }
}

/** The record in which `reply.callNotFound()` carries on, for an app or a route. A not-found record has none itself. */
export function notFoundRecordOf(owner: FastifyInstance | RouteRecord): RouteRecord | undefined {
  return privateOf<RouteRecord | null>(owner, NOT_FOUND) ?? undefined
}

/** Fastify binds each hook, and only its name survives that. No function is declared with a name like this. */
const OWN_HOOK = '[fastify-tenantry] '

/** Names one of the plugin's own hooks in a way that a minifier leaves alone. */
export function ownHook<Own extends object>(name: string, hook: Own): Own {
  return Object.defineProperty(hook, 'name', { value: OWN_HOOK + name })
}

export function isOwnHook(hook: Hook): boolean {
  return hook.name.startsWith(`bound ${OWN_HOOK}`)
}

/** Fastify's own `then`, which never settles for a client that left before the reply was sent. */
export function untilSent(reply: FastifyReply): Promise<void> {
  const { then }: FastifyReply = Object.getPrototypeOf(reply)
  return new Promise((resolve, reject) => then.call(reply, resolve, reject))
}

/**
 * Where `localhost` has several addresses, `listen` makes a further server for each. Fastify shows them only in a list of
 * its own. An `onListen` hook would look too late, since it waits for other hooks while clients already connect.
 */
export function onFurtherServer(app: FastifyInstance, listener: (server: Server) => void): void {
  const servers = privateOf<Server[]>(app, SERVERS)
  if (!Array.isArray(servers)) return
  const push = servers.push.bind(servers)
  servers.push = (...added) => {
    for (const server of added) listener(server)
    return push(...added)
  }
}

function privateOf<T>(object: object, description: string): T | undefined {
  const key = symbolOf(object, description)
  return key && Reflect.get(object, key)
}

function symbolOf(object: object | null, description: string): symbol | undefined {
  if (!object) return undefined
  const own = Object.getOwnPropertySymbols(object).find((symbol) => symbol.description === description)
  return own ?? symbolOf(Object.getPrototypeOf(object), description)
}
