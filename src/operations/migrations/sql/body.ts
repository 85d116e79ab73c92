import { keyword, lex, type Token } from '../../../sql/lexer.js'

/** A statement's tokens, with the body of a DO block or a function read as the SQL that it is. */
export function withBody(tokens: readonly Token[]): Token[] {
  const body = bodyOf(tokens)
  const language = tokens.find((_, index) => keyword(tokens[index - 1]) === 'language' && isOutside(tokens, index))
  if (body?.kind !== 'dollar' || !['plpgsql', 'sql'].includes(language?.value.toLowerCase() ?? 'plpgsql')) {
    return [...tokens]
  }
  const tagLength = (body.end - body.start - body.value.length) / 2
  return tokens.flatMap((token) => (token === body ? lex(body.value, body.start + tagLength) : token))
}

export function bodyOf(tokens: readonly Token[]): Token | undefined {
  const isText = (token: Token) => token.kind === 'dollar' || token.kind === 'string'
  const head = tokens.slice(0, 4).map(keyword).join(' ')
  if (keyword(tokens[0]) === 'do') {
    return tokens.find((token, index) => isText(token) && keyword(tokens[index - 1]) !== 'language')
  }
  if (!/^create (?:or replace )?(?:function|procedure)\b/.test(head)) return undefined
  return tokens.find((token, index) => isText(token) && keyword(tokens[index - 1]) === 'as')
}

/** A parameter or a result column may be called `language` too, but those are in brackets. */
function isOutside(tokens: readonly Token[], index: number): boolean {
  const before = tokens.slice(0, index).map(keyword)
  return before.filter((word) => word === '(').length === before.filter((word) => word === ')').length
}
