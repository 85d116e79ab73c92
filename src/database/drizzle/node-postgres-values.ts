/* How node-postgres turns a column's text into a value, and a parameter into text. */

import { isDate } from 'node:util/types'
import parseInterval from 'postgres-interval'
import { arrayParser, type Parser } from '../statements/newer-arrays.js'

const asText: Parser = (text) => text
const asBoolean: Parser = (text) => text === 't'
const asJson: Parser = (text) => JSON.parse(text)
const asInterval: Parser = (text) => parseInterval(text)
const numbersIn = (text: string) =>
  text
    .replace(/[<()>]/g, '')
    .split(',')
    .map(Number)

function asPoint(text: string) {
  const [x, y] = numbersIn(text)
  return { x, y }
}

function asCircle(text: string) {
  const [x, y, radius] = numbersIn(text)
  return { x, y, radius }
}

/** In either form of `bytea_output`. */
function asBytes(text: string): Buffer {
  if (text.startsWith('\\x')) return Buffer.from(text.slice(2), 'hex')
  const toByte = (_: string, octal?: string) => (octal ? String.fromCharCode(Number.parseInt(octal, 8)) : '\\')
  return Buffer.from(text.replace(/\\(?:\\|([0-7]{3}))/g, toByte), 'latin1')
}

const MOMENT = /^(\d+)-(\d\d)-(\d\d)(?: (\d\d):(\d\d):(\d\d)(?:\.(\d{1,3})\d*)?)?(?:([+-])([\d:]+))?( BC)?$/

/** A date, or a timestamp with no zone, is in the zone of this process. */
function asDate(text: string): Date | number | null {
  if (text.endsWith('infinity')) return Number(text.replace('i', 'I'))
  const parts = MOMENT.exec(text)
  if (!parts) return null
  const [written = 0, month = 0, day = 0, hour = 0, minute = 0, second = 0] = parts
    .slice(1, 7)
    .map((n) => Number(n ?? 0))
  const [fraction = '', sign, zone, isBc] = parts.slice(7)
  const year = isBc ? 1 - written : written
  const ms = Number(fraction.padEnd(3, '0'))
  // The constructor would take a year below 100 for one of the 1900s.
  const date = new Date(2000, 0, 1, 12)
  if (!zone) {
    date.setFullYear(year, month - 1, day)
    date.setHours(hour, minute, second, ms)
    return date
  }
  const offset = zone.split(':').reduce((sum, part, at) => sum + Number(part) * 60 ** (2 - at), 0)
  date.setUTCFullYear(year, month - 1, day)
  date.setUTCHours(hour, minute, second + (sign === '-' ? offset : -offset), ms)
  return date
}

/** A parser, the types that it reads, and the types of the arrays whose items it reads. Any other type stays text. */
const READS: [Parser, types: number[], arrays: number[]][] = [
  [Number, [21, 23, 26, 700, 701], [1005, 1007, 1021, 1022, 1028, 1231]],
  [asBoolean, [16], [1000]],
  [asBytes, [17], [1001]],
  [asJson, [114, 3802], [199, 3807]],
  [asDate, [1082, 1114, 1184], [1115, 1182, 1185]],
  [asInterval, [1186], [1187]],
  [asPoint, [600], [1017]],
  [asCircle, [718], []],
  [asText, [], [651, 791, 1008, 1009, 1014, 1015, 1016, 1040, 1041, 1183, 1270, 2951, 3907]],
]

let parsers: Map<number, Parser> | undefined

export function parserOf(type: number): Parser {
  parsers ??= new Map(
    READS.flatMap(([parse, types, arrays]) => [
      ...types.map((each) => [each, parse] as const),
      ...arrays.map((each) => [each, arrayParser(parse, ',')] as const),
    ]),
  )
  return parsers.get(type) ?? asText
}

/** A value that is no object is left for the driver, which writes it in the same way. */
export function writeParameter(value: unknown, seen: readonly unknown[] = []): unknown {
  if (value === undefined || value === null) return null
  if (typeof value !== 'object') return value
  if (ArrayBuffer.isView(value)) return Buffer.from(value.buffer, value.byteOffset, value.byteLength)
  if (isDate(value)) return writeDate(value)
  if (Array.isArray(value)) return writeArray(value)
  if (!('toPostgres' in value) || typeof value.toPostgres !== 'function') return JSON.stringify(value)
  if (seen.includes(value)) throw new TypeError("A parameter's toPostgres() gives that same parameter back.")
  return writeParameter(value.toPostgres(writeParameter), [...seen, value])
}

function writeArray(items: readonly unknown[]): string {
  const writeItem = (item: unknown) => {
    if (Array.isArray(item)) return writeArray(item)
    const written = writeParameter(item)
    if (written === null) return 'NULL'
    const text = Buffer.isBuffer(written) ? `\\x${written.toString('hex')}` : String(written)
    return `"${text.replace(/["\\]/g, '\\$&')}"`
  }
  return `{${Array.from(items, writeItem).join(',')}}`
}

/** The time of this process with its offset, which a column with no zone stores as it reads. */
function writeDate(date: Date): string {
  const pad = (number: number, length = 2) => String(number).padStart(length, '0')
  const year = date.getFullYear()
  const day = `${pad(year < 1 ? 1 - year : year, 4)}-${pad(date.getMonth() + 1)}-${pad(date.getDate())}`
  const time = `${pad(date.getHours())}:${pad(date.getMinutes())}:${pad(date.getSeconds())}.${pad(date.getMilliseconds(), 3)}`
  const behind = date.getTimezoneOffset()
  const zone = `${behind > 0 ? '-' : '+'}${pad(Math.floor(Math.abs(behind) / 60))}:${pad(Math.abs(behind) % 60)}`
  return `${day}T${time}${zone}${year < 1 ? ' BC' : ''}`
}
