import { join } from 'node:path'
import { afterAll, beforeAll, expect, it } from 'vitest'
import { sharedServer, startServer } from '../../support/postgres.js'
import { seededRandom } from '../../support/random.js'
import { column, PASSWORD, query } from '../deployment.js'
import { randomSchema } from './random-schema.js'
import { createShop } from './shop.js'

const SEED = process.env.SEED ?? '1'
/** Each of the nine pairs of isolations follows the last. */
const WHOLE_TOUR = ['database', 'database', 'schema', 'schema', 'row', 'row', 'database', 'row', 'schema', 'database']
/** Each way once, and each isolation once as the source and once as the destination. */
const SAMPLE = [
  ['an export and an import', ['database', 'schema']],
  ['a clone', ['schema', 'row']],
  ['a move', ['row', 'database']],
]
const ODD_SETTINGS = [
  'DateStyle=SQL, DMY',
  'TimeZone=<+0545>-5:45',
  'IntervalStyle=sql_standard',
  'extra_float_digits=-3',
  'bytea_output=escape',
  'default_transaction_isolation=repeatable read',
]

const WAYS = {
  'an export and an import': async ({ tenants, folder }, id, input) => {
    await tenants.export(id, join(folder, id))
    return (await tenants.import(input, join(folder, id))).tenant.id
  },
  'a clone': async ({ tenants }, id, input) => (await tenants.clone(id, input)).tenant.id,
  'a move': async ({ tenants }, id, { id: _, ...place }) => tenants.move(id, place, { holdMs: 120_000 }).then(() => id),
}

export function exactnessMatrices(tier) {
  let odd
  beforeAll(async () => {
    odd = await startServer({ flags: ODD_SETTINGS.flatMap((setting) => ['-c', setting]) })
  })
  afterAll(() => odd?.destroy())

  it.each(
    tier(
      SAMPLE,
      Object.keys(WAYS).map((way) => [way, WHOLE_TOUR]),
    ),
  )(
    `keeps every value of a random schema through %s between two servers, along %j (SEED=${SEED})`,
    async (way, tour) => {
      const [{ server_version }] = await query(`${odd.url}/postgres`, 'show server_version')
      const { names, migration, fill } = randomSchema(seededRandom(SEED, way), Number.parseInt(server_version, 10))
      const shop = await createShop(migration)
      const roles = [`${shop.owner.name} createdb`, shop.app.name]
      await query(
        `${odd.url}/postgres`,
        roles.map((role) => `create role ${role} login password '${PASSWORD}'`).join(';'),
      )

      const serverAt = (stop) => (stop % 2 === 0 ? sharedServer() : odd)
      const placeAt = (stop) => {
        const place = JSON.stringify(shop.place(tour[stop], stop))
        return JSON.parse(place.replaceAll(`:${sharedServer().port}/`, `:${serverAt(stop).port}/`))
      }
      /** As the superuser sees them, which is past any policy. */
      const rowsAt = async (stop, id) => {
        const schema = tour[stop] === 'schema' ? `tenant_${id}` : 'public'
        const selects = names.map(
          (name) => `select replace(t::text, ',${id},', ',') from ${schema}.${name} t where tenant_id = '${id}'`,
        )
        const settings = `set datestyle = iso; set timezone = gmt; set intervalstyle = iso_8601; set extra_float_digits = 1; set bytea_output = hex`
        const url = `${serverAt(stop).url}/${shop.name(stop)}`
        return column(await query(url, `${settings}; ${selects.join(' union all ')}`)).sort()
      }
      const create = async (id, stop) => {
        await shop.tenants.create({ id, ...placeAt(stop) })
        for (const statement of fill()) await shop.run(id, statement)
        return rowsAt(stop, id)
      }

      let id = 'first'
      let expected = await create(id, 0)
      expect(expected.length).toBeGreaterThanOrEqual(50)
      for (let stop = 1; stop < tour.length; stop++) {
        const neighbour = tour[stop] === 'row' ? await create(`other${stop}`, stop) : []
        id = await WAYS[way](shop, id, { id: `copy${stop}`, ...placeAt(stop) })
        expect(await rowsAt(stop, id), `${tour[stop - 1]} to ${tour[stop]}`).toEqual(expected)
        if (tour[stop] === 'row') expect(await rowsAt(stop, `other${stop}`)).toEqual(neighbour)

        // The next key is a new one, and the trigger works again.
        const highest = (await shop.run(id, 'select max(id)::int from parted'))[0].max
        const [added] = await shop.run(id, 'insert into parted default values returning id::int, touched')
        expect(added.id).toBeGreaterThan(highest)
        expect(added.touched).toBe(1)
        expected = await rowsAt(stop, id)
      }
    },
    240_000,
  )
}
