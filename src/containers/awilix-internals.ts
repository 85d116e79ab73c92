import type { Resolver } from 'awilix'
import * as awilix from 'awilix'

/** Importing this by name would fail under awilix 9, before that version could be refused. */
export const { AwilixRegistrationError } = awilix

/** Since version 14, a container refuses to resolve once `dispose` has been called. Before, it only lost its cache. */
export const DISPOSE_IS_FINAL = 'DisposalMode' in awilix

/** awilix exports these two types only since version 13. */
export type Resolved<R> = R extends Resolver<infer T> ? T : never
export type CradleOf<Resolvers> = { [Name in keyof Resolvers]: Resolved<Resolvers[Name]> }
