import * as jsonc from 'jsonc-parser'
import { isEnough, type Problem } from '../checks/problems.js'
import { type Data, put } from '../data.js'
import { DEEPEST, MOST_TENANTS, TOO_DEEP, TOO_MANY_TENANTS } from '../limits.js'

export const JSONC = { allowTrailingComma: true }

const MOST_SYNTAX_ERRORS = 20
const BAD_ESCAPE = 'a backslash starts no escape. Write \\\\ for a backslash, or / in a path'
/** None of these shows the text, which may be a password. */
const SYNTAX: Record<string, string> = {
  InvalidSymbol: 'this is not JSON. Put keys and text in straight double quotes, and use plain spaces between them',
  InvalidNumberFormat: 'a number is malformed',
  UnexpectedEndOfNumber: 'a number is malformed',
  PropertyNameExpected: 'a key in double quotes is missing',
  ValueExpected: 'a value is missing',
  ColonExpected: 'a colon is missing',
  CommaExpected: 'a comma is missing before this',
  CloseBraceExpected: 'a "}" is missing',
  CloseBracketExpected: 'a "]" is missing',
  EndOfFileExpected: 'more follows the last "}"',
  UnexpectedEndOfComment: 'a comment is not closed',
  UnexpectedEndOfString: 'a string is not closed',
  InvalidUnicode: BAD_ESCAPE,
  InvalidEscapeCharacter: BAD_ESCAPE,
  InvalidCharacter: 'a string holds a tab or another control character',
}

class Stop extends Error {}

/** The value of JSON with comments and trailing commas, or `undefined` if it can't be read to its end. */
export function parseJsonc(text: string, problems: Problem[]): unknown {
  const whole: unknown[] = []
  const open: (Data | unknown[])[] = [whole]
  const path: (string | number)[] = []
  let key = ''
  let syntaxErrors = 0

  function stop(problem: Problem): never {
    problems.push(problem)
    throw new Stop()
  }

  function add(value: unknown, line: number): string | number {
    const parent = open.at(-1) ?? whole
    if (!Array.isArray(parent)) {
      put(parent, key, value)
      return key
    }
    if (parent.length === MOST_TENANTS && path.length === 2 && path[1] === 'tenants') {
      stop({ path: [], line: line + 1, message: TOO_MANY_TENANTS })
    }
    return parent.push(value) - 1
  }

  function begin(value: Data | unknown[], line: number): void {
    if (open.length > DEEPEST) stop({ path: [], line: line + 1, message: TOO_DEEP })
    path.push(add(value, line))
    open.push(value)
  }

  function end(): void {
    path.pop()
    open.pop()
  }

  const visitor: jsonc.JSONVisitor = {
    onObjectBegin: (_offset, _length, line) => begin({}, line),
    onArrayBegin: (_offset, _length, line) => begin([], line),
    onObjectEnd: end,
    onArrayEnd: end,
    onObjectProperty(name, _offset, _length, line) {
      key = name
      if (!Object.hasOwn(open.at(-1) ?? whole, name)) return
      problems.push({ path: [...path.slice(1), name], line: line + 1, message: 'is repeated. Keep one of the two.' })
      if (isEnough(problems)) throw new Stop()
    },
    onLiteralValue(value, offset, length, line) {
      // The scanner's strings are slices, and each would keep the whole text alive. JSON.parse makes a copy.
      add(typeof value === 'string' ? JSON.parse(text.slice(offset, offset + length)) : value, line)
    },
    onError(code, offset, _length, line, column) {
      const name = jsonc.printParseErrorCode(code)
      const atEnd = offset >= text.length
      if (atEnd && whole.length === 0) stop({ path: [], line: 1, message: 'is empty. Write { "tenants": [] }.' })
      const message = atEnd
        ? 'ends too early: a "]" or "}" is missing.'
        : `has a syntax error at column ${column + 1}: ${SYNTAX[name] ?? SYNTAX.InvalidSymbol}.`
      // After anything but a missing comma the parser has lost its place, and further errors would mislead.
      if (name !== 'CommaExpected' || atEnd || ++syntaxErrors === MOST_SYNTAX_ERRORS) {
        stop({ path: [], line: line + 1, message })
      }
      problems.push({ path: [], line: line + 1, message })
    },
  }

  try {
    jsonc.visit(text, visitor, JSONC)
  } catch (error) {
    if (error instanceof Stop) return undefined
    throw error
  }
  return syntaxErrors > 0 ? undefined : whole[0]
}

interface Place {
  line?: number
  readonly within: Map<string | number, Place>
}

/** Gives each problem the line of its path, or of the nearest thing around it. Only a broken file pays for this pass. */
export function withLines(text: string, problems: readonly Problem[]): readonly Problem[] {
  if (problems.every(({ line }) => line !== undefined)) return problems
  const root: Place = { within: new Map() }
  const trails = problems.map(({ path }) => {
    let place = root
    return path.map((step) => {
      const next: Place = place.within.get(step) ?? { within: new Map() }
      place.within.set(step, next)
      place = next
      return next
    })
  })

  const mark = (_offset: number, _length: number, line: number, _column: number, path: () => jsonc.JSONPath) => {
    const place = path().reduce<Place | undefined>((outer, step) => outer?.within.get(step), root)
    if (place) place.line = line + 1
  }
  jsonc.visit(text, { onObjectBegin: mark, onArrayBegin: mark, onLiteralValue: (_, ...where) => mark(...where) }, JSONC)
  return problems.map((problem, i) => ({
    ...problem,
    line: problem.line ?? trails[i]?.findLast(({ line }) => line !== undefined)?.line ?? root.line,
  }))
}
