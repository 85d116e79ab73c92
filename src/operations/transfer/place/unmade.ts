import type { MigrationFile } from '../../migrations/migration-files.js'
import { keyOf, type PortableName, showNames, type TenantCopy } from '../tenant-copy.js'
import type { Transfer } from '../transfer.js'
import { showObjects } from './objects.js'

const NAME = String.raw`(?:"(?:[^"]|"")+"|[\p{L}_][\p{L}\p{N}_$]*)`
const PATH = String.raw`(?:${NAME}\s*\.\s*)?(${NAME})`
const CHANGES = new RegExp(
  [
    String.raw`\bcreate\s+(?:unlogged\s+)?table\s+(?:if\s+not\s+exists\s+)?${PATH}(\s+partition\s+of\b)?`,
    String.raw`\balter\s+table\s+(?:if\s+exists\s+)?(?:only\s+)?${PATH}\s+rename\s+to\s+(${NAME})`,
    String.raw`\bdrop\s+table\s+(?:if\s+exists\s+)?${PATH}`,
    String.raw`(?:\bdetach\s+partition|^\s*select\b[^;]*?\binto(?:\s+table)?)\s+${PATH}`,
  ].join('|'),
  'giu',
)
/** The name is put together at run time. */
const MAKES_ANY_TABLE =
  /\bcreate\s+(?:unlogged\s+)?table\s+(?:if\s+not\s+exists\s+)?[\w".]*[%'](?![^;]*\bpartition\s+of\b)/i

/** As Postgres reads it: folded unless it is quoted, and cut at 63 bytes. */
function nameOf(written: string): string {
  const name = written.startsWith('"')
    ? written.slice(1, -1).replaceAll('""', '"')
    : written.replace(/[A-Z]/g, (letter) => letter.toLowerCase())
  return Buffer.from(name)
    .subarray(0, 63)
    .toString()
    .replace(/\uFFFD$/, '')
}

/**
 * What a copy has that these files don't seem to make, for when no migrated place is at hand to compare it with. The
 * files are read as plain text, so that a name inside a DO block counts too.
 */
export function findUnmade(copy: Pick<TenantCopy, 'tables' | 'sequences' | 'enums'>, files: readonly MigrationFile[]) {
  const texts = files.flatMap(({ statements }) => statements.map(({ text }) => text))
  /** How many tables have each name, in whichever schemas. */
  const made = new Map<string, number>()
  const count = (written: string | undefined, by: number) => {
    if (written !== undefined) made.set(nameOf(written), Math.max(0, (made.get(nameOf(written)) ?? 0) + by))
  }
  for (const text of texts) {
    for (const [, created, isPartition, renamed, newName, dropped, other] of text.matchAll(CHANGES)) {
      count(isPartition ? undefined : (created ?? newName ?? other), 1)
      count(renamed ?? dropped, -1)
    }
  }
  const all = texts.join('\n').toLowerCase()
  const words = new Set(all.match(/[\p{L}\p{N}_$]+/gu))
  const isMentioned = (name: string) =>
    words.has(name.toLowerCase()) ||
    (!/^\w{1,62}$/.test(name) && all.includes(name.toLowerCase().replaceAll('"', '""')))
  const isGuess = texts.some((text) => MAKES_ANY_TABLE.test(text))

  const own = copy.tables.filter(({ isShared }) => !isShared)
  const tables: PortableName[] = own.filter(({ name }) => !made.get(name) && !(isGuess && isMentioned(name)))
  const unmade = new Set(tables.map(keyOf))
  return {
    tables,
    /** A file may make tables of names that can't be read from it. */
    isGuess,
    columns: own.flatMap(({ schema, name: table, columns }) =>
      unmade.has(keyOf({ schema, name: table }))
        ? []
        : columns.filter(({ name }) => !isMentioned(name)).map(({ name }) => ({ kind: 'column', schema, table, name })),
    ),
    enums: (copy.enums ?? []).filter(
      ({ name, values }) =>
        isMentioned(name) &&
        values.some((value) => /^[\w -]+$/.test(value) && !all.includes(`'${value.toLowerCase()}'`)),
    ),
    // Postgres itself names the sequence of a serial column.
    sequences: copy.sequences.filter(
      ({ schema, name, table, isShared }) =>
        !isShared &&
        !isMentioned(name) &&
        (table === undefined || !(/_seq\d*$/.test(name) || unmade.has(keyOf({ schema, name: table })))),
    ),
  }
}

export function warnOfUnmade(
  { warn }: Transfer,
  { tables, columns, sequences, enums }: ReturnType<typeof findUnmade>,
): void {
  const advice = 'An import refuses it unless "skipTables" (--skip-table) names'
  if (tables.length > 0) warn(`No migration seems to make the table ${showNames(tables)}. ${advice} it.`)
  if (sequences.length > 0) warn(`No migration seems to make the sequence ${showNames(sequences)}. ${advice} it.`)
  if (enums.length > 0) {
    warn(
      `The enum ${showNames(enums)} has a value that no migration seems to make, so a row with that value can't be imported. Add a migration that makes it, and export again.`,
    )
  }
  if (columns.length > 0) {
    warn(
      `No migration seems to make the ${showObjects(columns)}. ${advice} its table. Add a migration that makes it, and export again.`,
    )
  }
}
