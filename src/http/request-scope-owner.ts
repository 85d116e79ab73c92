import type { FastifyReply, FastifyRequest } from 'fastify'
import { type OwnerRegistry, ScopeOwner } from '../containers/scopes/scope-owner.js'
import type { Logger } from '../log.js'
import { untilSent } from './fastify-internals.js'
import type { IdentifyFunction } from './options.js'

export const OWNER = Symbol('fastify-tenantry.owner')

export type TrackedRequest = FastifyRequest & { [OWNER]?: RequestScopeOwner | null }

/**
 * A request's life. It ends when the response is over, or the client has gone, and no hook or handler is running.
 * Fastify tells of neither reliably: `onResponse` never runs for a client that left, and nothing marks a handler's end.
 */
export class RequestScopeOwner extends ScopeOwner {
  readonly kind = 'request'
  /** With `units`, this makes the owner its own value in the async context. */
  readonly owner = this
  readonly units = undefined
  readonly request: FastifyRequest
  reply: FastifyReply | undefined = undefined
  identified = false
  authorized = false
  askedForSettings = false
  /** The `identifyBy` functions that named no tenant. */
  silent: IdentifyFunction[] | undefined = undefined
  /** Called when the request ends, for a unit of work whose handler never replied. */
  onClose: (() => void) | undefined = undefined
  /** Callback-style code that either calls `done` or replies. */
  awaitingReply = 0
  /** Callback-style code that runs after the reply, and has not called `done`. */
  awaitingDone = 0
  readonly #graceMs: number
  #running = 0
  /** How many of the running promises only wait for the reply, as after `return reply`. */
  #parked = 0
  #answered = false
  #grace: NodeJS.Timeout | undefined = undefined

  constructor(registry: OwnerRegistry, request: FastifyRequest, graceMs: number) {
    super(registry)
    this.request = request
    this.#graceMs = graceMs
  }

  get log(): Logger {
    return this.request.log
  }

  /** Starts watching the response. Until then the owner holds no lease, and nobody waits for it. */
  watch(reply: FastifyReply): void {
    this.reply = reply
    this.registry.opened(this)
    // biome-ignore lint/suspicious/noThenProperty: a reply is a thenable already
    reply.then = parkUntilSent

    const ended = () => {
      this.abandon()
      this.#settle()
    }
    const response = reply.raw
    const { socket } = this.request.raw
    response.on('close', ended)
    if (socket?.destroyed || response.destroyed) {
      this.abandon()
      this.review()
    } else if (response.socket === null) {
      // A pipelined request that waits its turn has no socket yet, and hears nothing when the client leaves.
      whenClosed(socket, response, ended)
    }
  }

  /** Keeps the owner open until `release`. */
  hold(): void {
    this.#running++
  }

  readonly release = (): void => {
    this.#running--
    this.review()
  }

  /** Keeps the owner open until `result` settles. A lazy thenable, such as a drizzle query, is started just once. */
  track<T>(result: PromiseLike<T>): Promise<T> {
    const promise = Promise.resolve(result)
    this.#running++
    promise.then(this.release, this.release)
    return promise
  }

  answered(): void {
    this.#answered = true
    this.review()
  }

  /** Looks again, but only after Fastify has had its turn: it starts the next hook or the error handler in a microtask. */
  review(): void {
    if (this.isAbandoned && !this.closed) setImmediate(() => this.#settle())
  }

  park(change: 1 | -1): void {
    this.#parked += change
    this.review()
  }

  override abort(): void {
    this.reply?.raw.destroy()
    this.#close()
  }

  #settle(): void {
    if (this.closed || this.#running > this.#parked) return
    const replied = this.#answered || this.reply?.sent || this.reply?.raw.headersSent
    if (this.awaitingDone === 0 && (replied || this.awaitingReply + this.#parked === 0)) {
      this.#close()
      return
    }
    // A callback may still come, or may have been dropped when the client left. There is no telling, so wait a while.
    this.#grace ??= setTimeout(() => this.#giveUp(), this.#graceMs).unref()
  }

  #giveUp(): void {
    this.#grace = undefined
    if (this.#running <= this.#parked) this.#close()
  }

  #close(): void {
    if (this.closed) return
    clearTimeout(this.#grace)
    this.onClose?.()
    void this.close()
  }
}

function parkUntilSent(this: FastifyReply, sent: () => void, failed?: (error: Error) => void): void {
  if (this.sent) {
    sent()
    return
  }
  const request: TrackedRequest = this.request
  const owner = request[OWNER]
  owner?.park(1)
  untilSent(this)
    .finally(() => owner?.park(-1))
    .then(sent, failed ?? ((err) => this.log.warn({ err }, 'The response failed')))
}

const PIPELINED = Symbol('fastify-tenantry.pipelined')

/** One listener a socket, however many requests queue on it. */
function whenClosed(
  socket: FastifyRequest['raw']['socket'] & { [PIPELINED]?: Set<() => void> },
  response: FastifyReply['raw'],
  listener: () => void,
): void {
  const listeners = socket[PIPELINED] ?? new Set()
  if (!socket[PIPELINED]) {
    socket[PIPELINED] = listeners
    socket.once('close', () => {
      for (const each of listeners) each()
    })
  }
  listeners.add(listener)
  response.once('close', () => listeners.delete(listener))
}
