import { STATUS_CODES } from 'node:http'
import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify'
import postgres from 'postgres'

/** drizzle puts the statement and its parameters in an error's message, so only a message meant for clients is sent. */
export function handleError(error: FastifyError, request: FastifyRequest, reply: FastifyReply) {
  const send = (statusCode: number, code: string | undefined, message: string) =>
    reply.code(statusCode).send({ statusCode, code, error: STATUS_CODES[statusCode], message })

  if (error.cause instanceof postgres.PostgresError && error.cause.constraint_name === 'tags_once_per_note') {
    return send(409, 'TAG_REPEATED', 'A note can have each tag once. Nothing was saved.')
  }
  const status = error.statusCode ?? 500
  if (status >= 500) request.log.error({ err: error }, 'request failed')
  if (status < 500 || status === 503) return send(status, error.code, error.message)
  return send(500, undefined, 'The request failed. The cause is in the log.')
}
