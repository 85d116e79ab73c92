const UP_TO_NEXT_URL = /(?<=(postgres(?:ql)?)?):\/\/((?:(?!:\/\/).)*)/gi
const USER = /^[^\s:/"]*:/
const PASSWORD_PARAMETER = /\b((?:ssl)?password|pwd)=(?:'[^'\n]*'|[^\s&;"]+)/gi

/** `text` with the password of every URL in it hidden, also one that should have been percent-encoded and was not. */
export function redact(text: string): string {
  return text
    .replace(
      UP_TO_NEXT_URL,
      (_, postgres: string | undefined, rest: string) => `://${hide(rest, postgres !== undefined)}`,
    )
    .replace(PASSWORD_PARAMETER, '$1=***')
}

function hide(rest: string, isPostgres: boolean): string {
  const start = USER.exec(rest)?.[0].length
  if (start === undefined) return rest
  const [word = ''] = rest.split(/[\s"]/, 1)
  let end = word.lastIndexOf('@')
  // With no "@" in this word, the colon starts a port, or a password with a space or a quote in it.
  if (end < start && isPostgres && !/^\d+\//.test(word.slice(start))) end = rest.indexOf('@', start)
  return end < start ? rest : `${rest.slice(0, start)}***${rest.slice(end)}`
}
