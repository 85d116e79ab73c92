const UP_TO_NEXT_URL = /:\/\/((?:(?!:\/\/).)*)/g
const USER = /^[^\s:/"]*:/
const PASSWORD_PARAMETER = /\b((?:ssl)?password|pwd)=(?:'[^'\n]*'|[^\s&;"]+)/gi

/** `text` with the password of every URL in it hidden, also one that should have been percent-encoded and was not. */
export function redact(text: string): string {
  return text.replace(UP_TO_NEXT_URL, (_, rest: string) => `://${hide(rest)}`).replace(PASSWORD_PARAMETER, '$1=***')
}

function hide(rest: string): string {
  const start = USER.exec(rest)?.[0].length
  if (start === undefined) return rest
  const [word = ''] = rest.split(/[\s"]/, 1)
  let end = word.lastIndexOf('@')
  const isPort = /^\d+(?:[/?,.)']|$)/.test(word.slice(start))
  if (end < start) end = isPort ? -1 : rest.indexOf('@', start)
  return end < start ? rest : `${rest.slice(0, start)}***${rest.slice(end)}`
}
