/** One statement of a text. */
export interface Part {
  readonly text: string
  /** In lower case, with single spaces, no comments, and each string as `''`. */
  readonly outline: string
}

const TOKEN = new RegExp(
  [
    /--[^\n\r]*/,
    /\/\*/,
    /[eE]'(?:[^'\\]+|\\[\s\S]|'')*'?/,
    /'[^']*'?/,
    /"[^"]*"?/,
    /\$(?:[A-Za-z_\x80-\uffff][\w\x80-\uffff]*)?\$/,
    /[A-Za-z_\x80-\uffff][\w$\x80-\uffff]*/,
    /\S/,
  ]
    .map((pattern) => pattern.source)
    .join('|'),
  'g',
)

/**
 * Splits SQL at the semicolons that end a statement. Each part is sent by the extended protocol, under which the server
 * refuses a second statement, so a text that is misread here fails rather than slip a statement past its checks.
 */
export function splitStatements(text: string): Part[] {
  const parts: Part[] = []
  let words: string[] = []
  let start = 0
  let depth = 0
  const endPart = (end: number) => {
    if (words.length > 0) parts.push({ text: text.slice(start, end), outline: words.join(' ') })
    words = []
    start = end + 1
  }

  for (const [word, index] of wordsOf(text)) {
    if (word === ';' && depth <= 0) {
      endPart(index)
      continue
    }
    // A rule's actions are in brackets, and a function's body may lie between BEGIN ATOMIC and END.
    const isCreate = words[0] === 'create'
    if (word === '(' || (isCreate && (word === 'case' || (word === 'atomic' && words.at(-1) === 'begin')))) depth++
    else if (depth > 0 && (word === ')' || (isCreate && word === 'end'))) depth--
    words.push(word)
  }
  endPart(text.length)
  return parts
}

function* wordsOf(text: string): Generator<[word: string, index: number]> {
  const tokens = new RegExp(TOKEN)
  for (let match = tokens.exec(text); match; match = tokens.exec(text)) {
    const [token] = match
    if (token === '/*') {
      tokens.lastIndex = endOfComment(text, tokens.lastIndex)
    } else if (token.length > 1 && token.startsWith('$')) {
      const end = text.indexOf(token, tokens.lastIndex)
      tokens.lastIndex = end < 0 ? text.length : end + token.length
      yield ["''", match.index]
    } else if (!token.startsWith('--')) {
      yield [/^[eE]?'/.test(token) ? "''" : token.toLowerCase(), match.index]
    }
  }
}

/** Comments nest. */
function endOfComment(text: string, from: number): number {
  const marks = /\/\*|\*\//g
  marks.lastIndex = from
  for (let depth = 1; depth > 0; ) {
    const mark = marks.exec(text)
    if (!mark) return text.length
    depth += mark[0] === '/*' ? 1 : -1
  }
  return marks.lastIndex
}
