import { startChild } from '../support/child.js'
import { load } from './load.js'
import { saveProfile } from './profile.js'

const WARM_REQUESTS = 6000

export function summary(values) {
  const sorted = values.toSorted((a, b) => a - b)
  const middle = (sorted.length - 1) / 2
  return { median: (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2, min: sorted[0], max: sorted.at(-1) }
}

/** The summary of each figure that the samples have. */
export const summaries = (samples) =>
  Object.fromEntries(Object.keys(samples[0]).map((key) => [key, summary(samples.map((sample) => sample[key]))]))

/**
 * Runs each entry `{ name, job, ids, traffic }` in its own process. They take turns, in an order that rotates, so
 * that a slow spell of the machine falls on all of them; a ratio to `baseline` is taken within each round. Two
 * processes of the same code can differ by a tenth for their whole lives, so each heat starts new ones.
 */
export async function race(entries, { baseline, heats = 1, ...options }) {
  const pooled = entries.map(() => [])
  for (let heat = 0; heat < heats; heat++) {
    for (const [index, samples] of (await runHeat(entries, options)).entries()) pooled[index].push(...samples)
  }
  const reference = pooled[entries.findIndex(({ name }) => name === baseline)]
  const against = (samples, key) =>
    reference && summary(samples.map((sample, round) => sample[key] / reference[round][key]))
  return pooled.map((samples, index) => ({
    name: entries[index].name,
    ...Object.fromEntries(
      ['cpu', 'perSecond', 'p99', 'opened'].map((key) => [key, summary(samples.map((one) => one[key]))]),
    ),
    openedInAll: Math.max(...samples.map(({ openedInAll }) => openedInAll)),
    ratio: against(samples, 'cpu'),
    throughputRatio: against(samples, 'perSecond'),
  }))
}

async function runHeat(entries, { rounds, seconds, warmUp, warmUps = 5, profile }) {
  const script = new URL('server.js', import.meta.url)
  const runners = entries.map((entry) => ({ ...entry, child: startChild(script), samples: [], warmed: 0 }))

  async function turn({ name, child, url, job, ids, traffic }, duration, seed) {
    const before = await child.ask('usage')
    const { requests, ...rest } = await load({ url, route: job.route, ids, traffic, seconds: duration, seed }).catch(
      (error) => Promise.reject(new Error(`${name} failed on "${job.route}": ${error.message}`)),
    )
    const after = await child.ask('usage')
    const opened = (after.connectionsOpened - before.connectionsOpened) / requests
    return { ...rest, requests, cpu: (after.cpu - before.cpu) / requests, opened, openedInAll: after.connectionsOpened }
  }

  try {
    for (const runner of runners) runner.url = await runner.child.ask('serve', runner.job)
    // A contestant that spends its first turn opening connections gets more turns, to have its code compiled too.
    for (let pass = 0; pass < warmUps; pass++) {
      for (const runner of runners.filter(({ warmed }) => warmed < WARM_REQUESTS)) {
        runner.warmed += (await turn(runner, warmUp, `warm-up ${pass}`)).requests
      }
    }
    if (profile) for (const { child } of runners) await child.ask('startProfile')
    for (let round = 0; round < rounds; round++) {
      for (let place = 0; place < runners.length; place++) {
        const runner = runners[(place + round) % runners.length]
        runner.samples.push(await turn(runner, seconds, round))
      }
    }
    if (profile) {
      for (const { name, job, child } of runners)
        saveProfile(profile, `${job.route}-${name}`, await child.ask('stopProfile'))
    }
  } finally {
    await Promise.all(runners.map(({ child }) => child.stop()))
  }

  return runners.map(({ samples }) => samples)
}
