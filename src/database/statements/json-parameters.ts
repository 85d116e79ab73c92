const LOOKS_LIKE_JSON =
  /^\s*(?:["[]|\{\s*(?:\}|".*"\s*:)|(?:true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?)\s*$)/s
const CAST_TO_JSON = /\$(\d+)(?:\s*::\s*|\s+as\s+)jsonb?\b/gi

/**
 * drizzle 1.0 leaves JSON to the driver, which encodes whatever it sends to a `json` or `jsonb` parameter: the string
 * `'123'` is stored as a JSON string. Sent as bare text, it would be stored as a number. Gives the test for the values of
 * a statement whose type the driver must therefore ask the server for.
 */
export function mayMeanOtherJson(text: string): (value: unknown, index: number) => boolean {
  const cast = /json/i.test(text)
    ? new Set(Array.from(text.matchAll(CAST_TO_JSON), ([, n]) => Number(n) - 1))
    : undefined
  return (value, index) => {
    if (value === null) return false
    if (cast?.has(index)) return true
    return typeof value === 'string'
      ? LOOKS_LIKE_JSON.test(value)
      : typeof value === 'object' && !(value instanceof Date)
  }
}
