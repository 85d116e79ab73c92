import type { FastifyRequest } from 'fastify'
import { labelUnder, normalizeHost } from '../config/hosts.js'
import { normalizeId } from '../config/ids.js'
import type { IdentifyConfig, TenantRecord } from '../config/types.js'
import { quote, TenantConflict, TenantNotFound, TenantRequired } from '../errors.js'
import type { Directory } from '../stores/directory.js'
import type { Lookup } from '../stores/source.js'
import type { IdentifyFunction } from './options.js'
import type { RequestScopeOwner } from './request-scope-owner.js'

/** What a host says: a tenant, a label that is nobody's, or nothing. */
type FromHost = TenantRecord | string | undefined

/** Which tenant a request names. Every source is asked, and the answer is synchronous when all of theirs are. */
export class Identifier {
  readonly #directory: Directory
  readonly #functions: readonly IdentifyFunction[]

  constructor(directory: Directory, functions: readonly IdentifyFunction[] = []) {
    this.#directory = directory
    this.#functions = [...functions]
  }

  /** `undefined` when nothing names a tenant and there is no default. */
  identify(owner: RequestScopeOwner): Lookup {
    const config = this.#directory.deployment.identify
    const named = fromHeader(owner.request, config)
    const hosted = this.#fromHost(owner.request, config)
    if (this.#functions.length > 0 || hosted instanceof Promise)
      return this.#identifyLater(owner, config, hosted, named)
    return named === undefined ? this.#hostAlone(config, hosted) : this.#agreeing(hosted, named)
  }

  /**
   * Asks again the functions that named no tenant. One that reads a token says nothing before the authentication hook
   * has run, and the host would then open any tenant to any token.
   */
  async confirm(owner: RequestScopeOwner, id: string): Promise<void> {
    for (const identify of owner.silent ?? []) {
      const named = toId(await identify(owner.request))
      if (named !== undefined && named !== id) throw conflict(id, named)
    }
  }

  required(): Error {
    const { domains, header } = this.#directory.deployment.identify
    const ways = [domains.length > 0 && "use the tenant's own host", header && `send its id in the header ${header}`]
    const advice = ways.filter(Boolean).join(', or ')
    return new TenantRequired(advice ? `To name one, ${advice}.` : 'This route needs one.')
  }

  #fromHost(request: FastifyRequest, config: IdentifyConfig): FromHost | Promise<FromHost> {
    const host = normalizeHost(request.host)
    if (host === undefined) return undefined
    const exact = this.#directory.byHost(host)
    if (exact instanceof Promise) return exact.then((record) => record ?? this.#fromLabel(host, config))
    return exact ?? this.#fromLabel(host, config)
  }

  #fromLabel(host: string, { domains, reserved }: IdentifyConfig): FromHost | Promise<FromHost> {
    const label = labelUnder(host, domains)
    if (label === undefined || reserved.includes(label)) return undefined
    const found = this.#directory.byId(label)
    return found instanceof Promise ? found.then((record) => record ?? label) : (found ?? label)
  }

  async #identifyLater(
    owner: RequestScopeOwner,
    config: IdentifyConfig,
    pending: FromHost | Promise<FromHost>,
    header: string | undefined,
  ): Promise<TenantRecord | undefined> {
    const hosted = await pending
    const ids = new Set(header === undefined ? [] : [header])
    for (const identify of this.#functions) {
      const id = toId(await identify(owner.request))
      if (id === undefined) owner.silent = [...(owner.silent ?? []), identify]
      else ids.add(id)
    }
    const [first, ...others] = ids
    for (const id of others) await this.#agreeing(await this.#known(first ?? id), id)
    if (first !== undefined) return this.#agreeing(hosted, first)
    // The tenant may have changed while the functions ran.
    return typeof hosted === 'object' ? this.#known(hosted.id) : this.#hostAlone(config, hosted)
  }

  #hostAlone(config: IdentifyConfig, hosted: FromHost): Lookup {
    if (typeof hosted === 'string') throw new TenantNotFound(quote(hosted))
    return hosted ?? (config.default === undefined ? undefined : this.#known(config.default))
  }

  #agreeing(other: FromHost, id: string): Lookup {
    const agree = (record: TenantRecord) => {
      if (typeof other === 'object' && other.id !== id) throw conflict(other.id, id)
      return record
    }
    const found = this.#known(id)
    return found instanceof Promise ? found.then(agree) : agree(found)
  }

  #known(id: string): TenantRecord | Promise<TenantRecord> {
    const found = this.#directory.byId(id)
    return found instanceof Promise ? found.then((record) => record ?? notFound(id)) : (found ?? notFound(id))
  }
}

function fromHeader(request: FastifyRequest, { header }: IdentifyConfig): string | undefined {
  const value = header === undefined ? undefined : request.raw.headers[header]
  if (value === undefined) return undefined
  const single = typeof value === 'string' ? normalizeId(value) : undefined
  if (single !== undefined) return single

  // Node joins a repeated header with commas. A proxy with nothing to say may send it empty.
  const values = [value].flat().flatMap((line) => line.split(','))
  const [first, second] = new Set(values.map((each) => normalizeId(each) ?? each.trim()).filter(Boolean))
  if (first !== undefined && second !== undefined) throw conflict(first, second)
  return toId(first)
}

/** What is no well-formed id names an unknown tenant, and never reaches the store. */
function toId(named: unknown): string | undefined {
  if (named === undefined || named === null) return undefined
  if (typeof named !== 'string') throw new TenantNotFound(`with an id of type ${typeof named}`)
  return normalizeId(named) ?? notFound(named)
}

function notFound(id: string): never {
  throw new TenantNotFound(quote(id))
}

function conflict(one: string, other: string): Error {
  return new TenantConflict(`${quote(one)} and ${quote(other)}`)
}
