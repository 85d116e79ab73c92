import { remaining } from './audit.js'

const EXAMPLES_PER_CHECK = 5

/** What went wrong in a run, by the check that found it. */
export function createFindings() {
  const findings = {}

  function report(check, detail) {
    findings[check] ??= { count: 0, examples: [] }
    if (findings[check].count++ < EXAMPLES_PER_CHECK) findings[check].examples.push(detail)
  }

  async function expectNone(check, look, patienceMs = 5000) {
    for (const detail of await remaining(look, patienceMs)) report(check, detail)
  }

  /** Closes the application in a process, and takes what it left behind and what it found itself. */
  async function closeAndCollect(child) {
    await child.ask('close')
    await expectNone('leftovers', () => child.ask('leftWhenClosed'), 2000)
    for (const { check, detail } of await child.ask('findings')) report(check, detail)
  }

  return { findings, report, expectNone, closeAndCollect }
}
