import { connect } from 'node:net'
import { expect, it } from 'vitest'
import { failureOf, gate, open, provision, terminate } from '../fixtures.js'
import * as schema from '../schema.js'

/** Options under which the driver reconnects after a lost connection, whatever the pool did to forbid it. */
function reconnectingDriver(onLost) {
  let live
  const socket = (options, host, port) => {
    live = options
    return connect({ host, port })
  }
  const onclose = () => {
    live.socket = socket
    onLost()
  }
  return { socket, onclose }
}

it('sends nothing on a lost connection, though the driver would reconnect', async () => {
  const { tenants, admin } = await provision('database')
  const lost = gate()
  const { unitOfWork, db, add, pid } = await open({ schema, tenants, postgres: reconnectingDriver(lost.open) })
  const error = await failureOf(
    unitOfWork.run(async () => {
      await add('before')
      await terminate(await pid())
      await lost.opened
      await db.execute("insert into notes (tenant_id, text) values ('acme', 'after')")
    }),
  )
  expect([...(await admin('select text from notes'))]).toEqual([])
  expect(error).toMatchObject({ code: 'TENANT_UNAVAILABLE' })
})
