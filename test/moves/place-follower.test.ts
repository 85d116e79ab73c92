import { expect, it, onTestFinished } from 'vitest'
import { openDirectoryWithMoves } from '../../src/moves/move-events.js'
import { PlaceFollower } from '../../src/moves/place-follower.js'

const at = (database) => ({ connectionString: `postgres://app@db.invalid/${database}` })
const FENCE_ROWS = { open: [], closed: [['{"state":"leaving"}']], moved: [['{"state":"moved"}']] }

/** A follower of a tenant in the database `a`. `fences` says what each database answers, and `asked` who was asked. */
async function following(fences = {}) {
  const config = { identify: { header: 'x-tenant-id' }, tenants: [{ id: 'acme', ...at('a') }] }
  const directory = await openDirectoryWithMoves({ config, log: console, onChange() {} })
  const asked = []
  const database = () => follower.record.connectionString.split('/').at(-1)
  const follower = new PlaceFollower(directory.byId('acme'), directory.moves, async () => {
    asked.push(database())
    return FENCE_ROWS[fences[database()] ?? 'open']
  })
  onTestFinished(() => {
    follower.close()
    return directory.close()
  })
  const ready = () => follower.ready().then(database)
  return { directory, follower, asked, ready, giveRecord: (name) => directory.update('acme', at(name)) }
}

it('asks its first place once, and is settled from then on', async () => {
  const { follower, asked, ready } = await following()
  expect(follower.isSettled).toBe(false)
  await ready()
  await ready()
  expect([follower.isSettled, asked]).toEqual([true, ['a']])
})

it('follows a record that came during a hold, and does not ask the old place', async () => {
  const { directory, asked, ready, giveRecord } = await following()
  await ready()
  await directory.moves.hold('acme', 5000)
  await giveRecord('b')
  await directory.moves.hold('acme', 0)
  expect([await ready(), asked]).toEqual(['b', ['a']])
})

it.each([
  ['closed', 'b'],
  ['moved', 'b'],
  ['open', 'a'],
])('asks about a record that came with no hold, and with a fence that is %s goes on at %s', async (fence, database) => {
  const { follower, ready, giveRecord } = await following({ a: fence })
  await giveRecord('b')
  expect([await ready(), follower.isSettled]).toEqual([database, true])
})

it('does not follow the move of a tenant that a plain update had taken elsewhere', async () => {
  const { directory, ready, giveRecord } = await following()
  await giveRecord('b')
  await ready()
  await directory.moves.hold('acme', 5000)
  await giveRecord('c')
  await directory.moves.hold('acme', 0)
  expect(await ready()).toBe('a')
})

it('refuses an old copy, also when the record left it and came back before the first statement', async () => {
  const { ready, giveRecord } = await following({ a: 'moved' })
  await giveRecord('b')
  await giveRecord('a')
  await expect(ready()).rejects.toThrow('has been moved, and this process has not yet learned where to')
})

it('neither waits for nor follows a new tenant that has taken the id', async () => {
  const { directory, follower, ready, giveRecord } = await following({ a: 'closed' })
  await directory.remove('acme')
  await directory.create({ id: 'acme', ...at('b') }, async () => {})
  await directory.moves.hold('acme', 5000)
  await giveRecord('c')
  expect([await ready(), follower.isSettled]).toEqual(['a', true])
})
