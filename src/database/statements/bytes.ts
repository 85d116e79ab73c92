/*
 * The driver writes bytes as hex for `bytea`, and for the domains over it that existed when the connection opened. For
 * any other type it turns them into a string, which is right for text, and would store other bytes in a newer domain.
 * So bytes go to the driver in a view that takes part in being turned into a string.
 */

import { isUtf8 } from 'node:buffer'
import type { Sql } from 'postgres'
import { StatementRefused } from '../../errors.js'

/** `bytea`, `name`, `text`, `json`, `xml`, `char(n)`, `varchar` and `jsonb`. */
const KNOWN_TYPES = [17, 19, 25, 114, 142, 1042, 1043, 3802]
const BACKSLASH = 0x5c

const originals = new WeakMap<object, Uint8Array>()

/** Lets the built-in types that can take bytes have them as they were given. */
export function setUpBytes({ options: { serializers } }: Sql): void {
  for (const type of KNOWN_TYPES) {
    const serialize = serializers[type]
    if (serialize) serializers[type] = (value) => serialize(unwrapped(value))
  }
}

export function guardBytes(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(guardBytes)
  if (!(value instanceof Uint8Array)) return value
  const view = Buffer.from(value.buffer, value.byteOffset, value.byteLength)
  originals.set(view, value)
  return Object.defineProperty(view, Symbol.toPrimitive, { value: textForAnyType })
}

function unwrapped(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(unwrapped)
  return (value instanceof Uint8Array && originals.get(value)) || value
}

function textForAnyType(this: Buffer): string {
  // No text can hold these, so they are meant for a binary type.
  if (this.includes(0) || !isUtf8(this)) return `\\x${this.toString('hex')}`
  if (!this.includes(BACKSLASH)) return this.toString()
  throw new StatementRefused(
    'A parameter has bytes with a backslash, and its type is not known to be binary or text. If it is a new domain over bytea, try again: the connection that did not know it has been closed. Otherwise pass a string.',
  )
}
