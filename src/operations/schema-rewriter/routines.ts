import type { Call, Span, TokenList } from '../../sql/token-list.js'

/** What a function does with a parameter: runs it as SQL, reads it as an object's name, or takes it as a schema. */
export type Use = 'sql' | 'name' | 'schema'

/** A function that a migration has made. Later statements may call it to look things up or to run SQL for them. */
export class Routine {
  constructor(
    private readonly parameters: readonly { name: string | undefined; use: Use | undefined }[],
    /** Among itself and what it calls, those that read a system catalog or commit, and so are changed for a call. */
    readonly changed: ReadonlySet<string>,
  ) {}

  argumentsFor(list: TokenList, { args }: Call, use: Use): Span[] {
    return args.flatMap(({ from, to }, position) => {
      const isNamed = ['= >', ': ='].includes(list.phrase(from + 1, 2))
      const parameter = isNamed
        ? this.parameters.find(({ name }) => name === list.name(from))
        : this.parameters[position]
      return parameter?.use === use ? { from: isNamed ? from + 3 : from, to } : []
    })
  }
}

/** What the folder's statements have made so far, by name without a schema. */
export class Routines extends Map<string, Routine> {
  /** The views that show a system catalog's rows for every schema. */
  readonly catalogViews = new Set<string>()
  /** The objects of which each tenant has its own. */
  readonly ownNames = new Set<string>()
  /** For each definition of a function: the bare names in it, if it changes shared objects and no others. */
  readonly sharedWriters = new Map<string, (readonly string[] | undefined)[]>()
}
