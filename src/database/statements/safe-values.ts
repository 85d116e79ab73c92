/** Whether a value means the same through a prepared statement's parameter, whatever type its column has by now. */
export type SafetyCheck = (value: unknown) => boolean

/** What the driver reports of a statement that has run. */
export interface Description {
  readonly types: readonly number[]
  readonly columns: readonly { readonly name: string; readonly table: number }[]
}

const TEXT_TYPES = [25, 1043]
const UUID = /^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}$/

const never: SafetyCheck = () => false
const isScalar: SafetyCheck = (value) => typeof value !== 'object'
const isInteger = (bits: number) => (value: unknown) =>
  (Number.isSafeInteger(value) || typeof value === 'bigint') && Math.abs(Number(value)) < 2 ** (bits - 1)

/** By type, the values that it holds exactly as they were written, so that a cast to a newer type loses nothing. */
const HOLDS_EXACTLY: Readonly<Record<number, SafetyCheck>> = {
  16: (value) => typeof value === 'boolean',
  20: isInteger(64),
  21: isInteger(16),
  23: isInteger(32),
  2950: (value) => typeof value === 'string' && UUID.test(value),
}

/** One check for each parameter of a statement that drizzle built. */
export function safetyChecksOf(text: string, { types, columns }: Description): SafetyCheck[] {
  const onlyStores = text.startsWith('insert ') && !/\b(?:where|select|case)\b/i.test(text)
  const readsOneTable = !/\b(?:join|using)\b|\bfrom\b.*\bfrom\b|^update .*\bfrom\b/is.test(text)

  // A text parameter would go on comparing as text with what is now a citext or char(n) column. If the statement also
  // returns that column, the server notices the change.
  const meetsReturnedColumn = (index: number) => {
    const name = new RegExp(`"([^"]+)" \\S+ \\$${index + 1}\\b`).exec(text)?.[1]
    return readsOneTable && columns.some((column) => column.name === name && column.table !== 0)
  }
  return types.map((type, index) => {
    if (!TEXT_TYPES.includes(type)) return HOLDS_EXACTLY[type] ?? never
    return onlyStores || meetsReturnedColumn(index) ? isScalar : never
  })
}
