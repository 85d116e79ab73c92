export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`
}

/** Reads the same whatever `standard_conforming_strings` is. */
export function quoteText(text: string): string {
  return `E'${text.replace(/['\\]/g, '$&$&')}'`
}
