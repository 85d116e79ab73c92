import { expect, it, onTestFinished, vi } from 'vitest'
import { startHold } from '../../../src/operations/transfer/hold.js'
import { timings } from '../../../src/timings.js'
import { gate } from '../../support/app.js'

/** A hold on a store that keeps each write waiting for `store.delay`. `store.written` has their times, as they land. */
async function held(holdMs) {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] })
  onTestFinished(() => void vi.useRealTimers())
  const store = { written: [], delay: undefined }
  const hold = async (_id, ms) => {
    await store.delay
    store.written.push(ms)
  }
  const wiring = { directory: { moves: { hold, noticeMs: 0 } }, log: { warn: vi.fn() } }
  return { store, log: wiring.log, hold: await startHold(wiring, { id: 'acme' }, holdMs) }
}

it('renews a hold every second, and never past the time that the move may take', async () => {
  const { store } = await held(5000)
  await vi.advanceTimersByTimeAsync(60_000)
  expect(store.written).toEqual([timings.holdLifeMs, timings.holdLifeMs, timings.holdLifeMs, 4000, 3000, 2000, 1000, 0])
})

it('lets no slow renewal land after the end of the hold', async () => {
  const { store, hold } = await held(60_000)
  const slow = gate()
  store.delay = slow
  await vi.advanceTimersByTimeAsync(3500)
  store.delay = undefined
  const ended = hold.end()
  await vi.advanceTimersByTimeAsync(10)
  slow.open()
  await ended
  await vi.advanceTimersByTimeAsync(10_000)
  expect(store.written).toEqual([timings.holdLifeMs, timings.holdLifeMs, 0])
})

it('warns of a renewal that fails, and tries the next', async () => {
  const { store, log } = await held(60_000)
  store.delay = Promise.reject(new Error('The store is away.'))
  store.delay.catch(() => {})
  await vi.advanceTimersByTimeAsync(1000)
  store.delay = undefined
  await vi.advanceTimersByTimeAsync(1000)
  expect(log.warn).toHaveBeenCalledExactlyOnceWith(expect.anything(), expect.stringContaining('Could not renew'))
  expect(store.written).toEqual([timings.holdLifeMs, timings.holdLifeMs])
})
