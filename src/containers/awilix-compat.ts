import type { Resolver } from 'awilix'

/** awilix exports these two types only since version 13. */
export type Resolved<R> = R extends Resolver<infer T> ? T : never
export type CradleOf<Resolvers> = { [Name in keyof Resolvers]: Resolved<Resolvers[Name]> }
