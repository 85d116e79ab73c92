import { InvalidArgumentError } from 'commander'

export const positive =
  ({ whole = true } = {}) =>
  (text: string) => {
    const value = Number(text.replaceAll('_', ''))
    if (value > 0 && (whole ? Number.isSafeInteger(value) : Number.isFinite(value))) return value
    throw new InvalidArgumentError(`Give a ${whole ? 'whole ' : ''}number above 0.`)
  }

export const oneOrMoreOf = (known: string[]) => (text: string) => {
  const names = [...new Set(text.split(','))]
  if (names.every((name) => known.includes(name))) return names
  throw new InvalidArgumentError(`Choose from ${known.join(', ')}.`)
}
