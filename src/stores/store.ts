import type { TenantInput } from '../config/types.js'

type Answer<T> = T | PromiseLike<T>

/**
 * Your own source of tenants. Its records get the file's `defaults` and pass the same checks as the file's.
 * `${VAR}` is expanded in them, except in `id`, `name`, `hosts` and `settings`. Answers are cached.
 *
 * @example
 * const store: TenantStore = {
 *   byId: (id) => customers.findOne({ id }),
 *   byHost: (host) => customers.findOne({ hosts: host }),
 *   list: () => customers.findAll(),
 * }
 */
export interface TenantStore {
  /** `id` is in lower case. Answer `undefined` or `null` for no such tenant, and throw when you can't say. */
  byId(id: string): Answer<TenantInput | undefined | null>
  /** The tenant that has `host` among its `hosts`. `host` is lower-case ASCII, with no port. */
  byHost(host: string): Answer<TenantInput | undefined | null>
  /** Every tenant, the oldest first: of two that would share data, the first is served. */
  list(): Answer<readonly TenantInput[]>
  /** For `tenants.create`. Throw if the id is taken: nothing else can settle a race between two processes. */
  create?(tenant: TenantInput): Answer<unknown>
  /** For `tenants.update`. `tenant` replaces the record with its id. */
  update?(tenant: TenantInput): Answer<unknown>
  /** For `tenants.remove`. */
  remove?(id: string): Answer<unknown>
  /**
   * Call `changed` with the id of a tenant that was added, changed or removed, or with none if any may have been.
   * Return a function that stops watching, or a promise of one.
   */
  watch?(changed: (id?: string) => void): unknown
}
