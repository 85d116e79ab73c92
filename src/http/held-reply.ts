import { Stream } from 'node:stream'
import type { FastifyReply } from 'fastify'

/** Each way to put bytes on the wire past Fastify. */
const RAW_METHODS = ['writeHead', 'flushHeaders', 'write', 'end'] as const

type Answer = (payload: unknown, status?: number) => void

/** Keeps back what a handler sends, through `reply.send` or on `reply.raw`, until its unit of work has ended. */
export class HeldReply {
  readonly #reply: FastifyReply
  readonly #currentUnit: () => unknown
  readonly #status: number
  readonly #headers: ReturnType<FastifyReply['getHeaders']>
  /** The units whose work was lost. Whatever still runs in one must not tell the client otherwise. */
  readonly #lost = new Set<unknown>()
  #unit: unknown
  #answer: Answer | undefined
  #sent: { payload: unknown; status: number } | undefined
  #rawCalls: (() => void)[] = []
  readonly #send: FastifyReply['send']

  constructor(reply: FastifyReply, currentUnit: () => unknown) {
    this.#reply = reply
    this.#currentUnit = currentUnit
    this.#status = reply.statusCode
    this.#headers = structuredClone(reply.getHeaders())
    this.#send = reply.send.bind(reply)
    reply.send = (payload) => this.#holdSend(payload)
    // A joined unit that returns `reply.send()` would wait for the response, which waits for that unit.
    const then = reply.then.bind(reply)
    // biome-ignore lint/suspicious/noThenProperty: a reply is a thenable already
    reply.then = (sent, failed) => (this.#answer && this.#sent ? sent() : then(sent, failed))
    for (const name of RAW_METHODS) this.#holdRaw(name)
  }

  /** Call it inside the unit, before each run of the handler. `answer` hears when the handler replies. */
  begin(answer: Answer): void {
    if (this.#answer) {
      this.#forget()
      for (const name of Object.keys(this.#reply.getHeaders())) this.#reply.removeHeader(name)
      this.#reply.headers(this.#headers).code(this.#status)
    }
    this.#unit = this.#currentUnit()
    this.#answer = answer
  }

  /** Sends what was kept back, and tells whether there was anything. */
  flush(): boolean {
    this.#answer = undefined
    if (this.#sent?.payload instanceof Error) this.#lose()
    if (this.#sent) this.#reply.code(this.#sent.status)
    for (const call of this.#rawCalls) call()
    if (this.#sent) this.#send(this.#sent.payload)
    return this.#sent !== undefined || this.#rawCalls.length > 0
  }

  discard(): void {
    this.#answer = undefined
    this.#forget()
    // Fastify sends no error for a hijacked reply, so a broken connection is the only way left to tell the client.
    if (this.#reply.sent && !this.#reply.raw.writableEnded) this.#reply.raw.destroy()
  }

  #forget(): void {
    const payload = this.#sent?.payload
    if (payload instanceof Stream && 'destroy' in payload && typeof payload.destroy === 'function') payload.destroy()
    this.#lose()
    this.#sent = undefined
    this.#rawCalls = []
  }

  #lose(): void {
    if (this.#unit !== undefined) this.#lost.add(this.#unit)
  }

  #isStale(): boolean {
    return this.#lost.size > 0 && this.#lost.has(this.#currentUnit())
  }

  #holdSend(payload: unknown): FastifyReply {
    if (this.#isStale()) return this.#reply
    if (!this.#answer) return this.#send(payload)
    // The first send wins, as it would have, unless Fastify's handler timeout has since taken the reply over.
    if (!this.#sent || isHandlerTimeout(payload)) this.#sent = { payload, status: this.#reply.statusCode }
    this.#answer(payload)
    return this.#reply
  }

  #holdRaw(name: (typeof RAW_METHODS)[number]): void {
    const { raw } = this.#reply
    const method = raw[name]
    const holding = (...args: unknown[]) => {
      if (!this.#isStale()) {
        if (!this.#answer) return Reflect.apply(method, raw, args)
        this.#rawCalls.push(() => Reflect.apply(method, raw, args))
        this.#answer(undefined, name === 'writeHead' ? Number(args[0]) : undefined)
      }
      return name === 'write' ? true : raw
    }
    Reflect.set(raw, name, holding)
  }
}

function isHandlerTimeout(payload: unknown): boolean {
  return payload instanceof Error && 'code' in payload && payload.code === 'FST_ERR_HANDLER_TIMEOUT'
}
