import { setTimeout as sleep } from 'node:timers/promises'
import { seededRandom } from '../support/random.js'
import { restoreCatalog } from './catalog.js'
import { asSuperuser, ROLE, TENANTS } from './deployment.js'
import { switchOver } from './switchover.js'
import { changeType } from './type-change.js'

/** Deals the faults from a shuffled deck, one after every `gap` successes, so that each meets a working service. */
export async function runFaults(run) {
  const { server, application, file, seed, gap, onlyFaults, progress, isDone } = run
  const random = seededRandom(seed, 'faults')
  const lasting = {}

  async function afterSuccesses(count) {
    const goal = progress.succeeded + count
    while (progress.succeeded < goal && !isDone()) await sleep(5)
  }

  // Half of the edits are left to the file watcher.
  async function save(changes) {
    file.save(changes)
    if (random.next() < 0.5) await application.ask('reload')
  }

  async function forAWhile(change) {
    file.save({ ...lasting, [random.pick(TENANTS).id]: change })
    await application.ask('reload')
    await afterSuccesses(gap / 2)
    await save(lasting)
  }

  function killBackends() {
    const count = 1 + random.below(6)
    // Those in a transaction first, since they have most to lose.
    const kill = (sql) => sql`
      select pg_terminate_backend(pid)
      from (select pid from pg_stat_activity where usename = ${ROLE} order by xact_start limit ${count}) chosen`
    return asSuperuser(server, 'postgres', kill)
  }

  const faults = {
    'backends killed': killBackends,
    'Postgres restarted': async () => {
      await server.stop({ immediate: random.next() < 0.5 })
      await server.start()
    },
    'primary switched over': () => switchOver(run, random.pick(['database1', 'by_schema', 'by_row'])),
    'catalog restored': () => restoreCatalog(run, random.pick(TENANTS).id),
    'column type changed': async () => {
      for (const type of ['timestamptz', 'timestamp']) {
        await changeType(server, type)
        await afterSuccesses(gap)
      }
    },
    'container evicted': () => application.ask('evict', random.pick(TENANTS).id),
    'settings changed': () => {
      const { id } = random.pick(TENANTS)
      lasting[id] = {
        ...lasting[id],
        settings: { edition: random.below(1e9) },
        limits: { connections: 2 + random.below(9) },
      }
      return save(lasting)
    },
    'connection string changed': () => {
      const tenant = random.pick(TENANTS)
      const query = random.pick(['', '', `?application_name=edition${random.below(1e9)}`])
      lasting[tenant.id] = { ...lasting[tenant.id], connectionString: file.urlOf(tenant) + query }
      return save(lasting)
    },
    'tenant suspended': () => forAWhile({ status: random.pick(['suspended', 'maintenance']) }),
    'tenant removed': () => forAWhile(null),
    'tenants file broken': async () => {
      file.saveText('{ "tenants": [')
      await application.ask('reload')
      await afterSuccesses(gap / 2)
      await save(lasting)
    },
  }

  const cards = onlyFaults ?? [...Object.keys(faults), 'backends killed', 'backends killed', 'container evicted']
  while (!isDone()) {
    const deck = [...cards]
    while (deck.length > 0) {
      await afterSuccesses(gap)
      if (isDone()) return
      const [name] = deck.splice(random.below(deck.length), 1)
      await faults[name]()
      progress.faults[name] = (progress.faults[name] ?? 0) + 1
    }
    progress.metEveryFault = true
    if (onlyFaults) return
  }
}
