import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify'
import postgres from 'postgres'

/** Explains the one SQL error that a client can mend. Any other that is thrown on from here answers a plain 500. */
export function handleError(error: FastifyError, _request: FastifyRequest, reply: FastifyReply) {
  const { cause } = error
  if (!(cause instanceof postgres.PostgresError && cause.constraint_name === 'tags_once_per_note')) throw error
  const message = 'A note can have each tag once. Nothing was saved.'
  return reply.code(409).send({ statusCode: 409, code: 'TAG_REPEATED', error: 'Conflict', message })
}
