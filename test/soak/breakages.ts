import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { buildSync } from 'esbuild'

/**
 * Mistakes that a change could plausibly make. Each edit replaces every occurrence of some text in `file`. `shownBy` is
 * the fault that brings a mistake to light, where the traffic alone does not.
 */
export const breakages = {
  setting: {
    description: "makes the tenant's settings once for each connection, not for each statement",
    caughtBy: 'crossing',
    file: 'database/unit-of-work/lone-statements.ts',
    edits: [
      [
        'commandQuery(sql, this.settings.inBatch(pgSettings))',
        "commandQuery(sql, sql.isBound ? 'select' : ((sql.isBound = true), this.settings.inBatch().replaceAll(', true)', ', false)')))",
      ],
    ],
  },
  commit: {
    description: 'takes a commit that failed for one that succeeded',
    caughtBy: 'acknowledged',
    file: 'database/unit-of-work/transaction.ts',
    edits: [['(await commit).command', "(await commit.catch(() => ({ command: 'COMMIT' }))).command"]],
  },
  rollback: {
    description: 'commits where it should roll back',
    caughtBy: 'atomicity',
    file: 'database/unit-of-work/transaction.ts',
    edits: [["unsafe('rollback')", "unsafe('commit')"]],
  },
  cap: {
    description: 'opens one connection more than the cap',
    caughtBy: 'cap',
    file: 'database/pool/server-pool.ts',
    edits: [['context.pool.maxConnections ?? BASE_CAP', 'context.pool.maxConnections + 1']],
  },
  abort: {
    description: 'does not notice a client that leaves',
    caughtBy: 'leftovers',
    file: 'http/request-scope-owner.ts',
    edits: [["response.on('close',", "response.on('finish',"]],
  },
  current: {
    description: 'binds a query that a module keeps on tenancy.db to the first tenant that sends it',
    caughtBy: 'crossing',
    file: 'tenancy/current-db.ts',
    edits: [
      [
        'const current = containerOf(owner)',
        "if (!begunUnder && this.first?.state !== 'open') this.first = containerOf(owner)\nconst current = begunUnder ? containerOf(owner) : this.first",
      ],
    ],
  },
  switchover: {
    description: 'keeps connections that have turned read-only',
    caughtBy: 'switchover',
    shownBy: 'primary switched over',
    file: 'database/pool/failovers.ts',
    edits: [
      ['connection.isReadOnly', 'false'],
      ['other.isReadOnly', 'false'],
    ],
  },
  restore: {
    description: 'takes a catalog that is half restored for a whole one',
    caughtBy: 'restore',
    shownBy: 'catalog restored',
    file: 'stores/catalog/read-changes.ts',
    edits: [
      ['if (triggers === null) throw notWhole()', ''],
      ['`${triggers} ', '`'],
    ],
  },
  prepare: {
    description: 'prepares every statement',
    caughtBy: 'values',
    shownBy: 'column type changed',
    file: 'database/statements/driver-query.ts',
    edits: [['const UNNAMED = { prepare: false', 'const UNNAMED = { prepare: true']],
  },
  fence: {
    description: 'moves a tenant with no fence',
    caughtBy: 'acknowledged',
    during: 'moves',
    file: 'operations/transfer/fence/fence.ts',
    edits: [['function closeFence(', 'function closeFence() { return Promise.resolve() }\nfunction unused(']],
  },
  log: {
    description: "reads a move's log by id, as if transactions committed in that order",
    caughtBy: 'acknowledged',
    during: 'moves',
    file: 'operations/transfer/move/read-changes.ts',
    edits: [[" or xid = any('{${running}}'::bigint[])", '']],
  },
  read: {
    description: 'checks no fence before a read',
    caughtBy: 'stale',
    during: 'moves',
    shownBy: 'a process that stalls',
    // A process that wakes may hear of the switch before it reads, so one move need not show it.
    moves: 12,
    file: 'moves/fence.ts',
    edits: [["reading: checkWith('false')", "reading: 'select'"]],
  },
}

/** Builds a copy of the package in `folder`, with the breakage `name` if there is one, and gives the URL of its entry. */
export function entryOf(folder, name) {
  const root = fileURLToPath(new URL('../..', import.meta.url))
  for (const path of ['src', 'package.json']) cpSync(join(root, path), join(folder, path), { recursive: true })
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'))
  if (name) breakCopy(folder, name)
  const outfile = join(folder, 'dist/index.js')
  const entryPoints = [join(folder, 'src/index.ts')]
  buildSync({
    entryPoints,
    outfile,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'node20',
  })
  return pathToFileURL(outfile).href
}

function breakCopy(folder, name) {
  const { file, edits } = breakages[name]
  let text = readFileSync(join(folder, 'src', file), 'utf8')
  for (const [from, to] of edits) {
    if (!text.includes(from))
      throw new Error(`src/${file} no longer has ${from}. Update "${name}" in test/soak/breakages.ts.`)
    text = text.replaceAll(from, to)
  }
  writeFileSync(join(folder, 'src', file), text)
}
