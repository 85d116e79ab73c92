import type { Resolver } from 'awilix'
import { ConfigInvalid, quote } from '../../errors.js'
import type { Tenant } from '../../stores/tenant.js'
import type { Resolved } from '../awilix-internals.js'
import { label } from '../lifetimes/registration.js'
import { composed } from './resolvers.js'

/**
 * Many implementations under one name, resolved as a list in this order. Each keeps its own lifetime and disposer.
 *
 * @example
 * services: { exporters: asCollection<Exporter>([asClass(Csv).singleton(), perTenant(asClass(Pdf))]) }
 */
export function asCollection<T>(members: readonly Resolver<T>[]): Resolver<T[]> {
  return collection('asCollection()', members, false)
}

/**
 * In `configureTenant`: the collection from `services`, followed by these.
 *
 * @example
 * configureTenant: () => ({ exporters: addToCollection([asClass(Xlsx).singleton()]) })
 */
export function addToCollection<T>(members: readonly Resolver<T>[]): Resolver<T[]> {
  return collection('addToCollection()', members, true)
}

function collection<T>(caller: string, members: readonly Resolver<T>[], extend: boolean): Resolver<T[]> {
  if (!Array.isArray(members)) throw new ConfigInvalid(`${caller} takes an array of resolvers.`)
  return composed(caller, (parts) => {
    const base = extend ? parts.inherited(caller) : undefined
    const added = members.map((member, index) => parts.add(`[${extend ? '+' : ''}${index}]`, member))
    return {
      lifetime: 'transient',
      leakSafe: true,
      build: (container) => {
        const inherited = base ? container.resolve<unknown>(base.name) : []
        if (!Array.isArray(inherited)) {
          throw new ConfigInvalid(
            `${caller} adds to ${quote(label(parts.name))}, which is not a list. Register that service with asCollection().`,
          )
        }
        return [...inherited, ...added.map((member) => container.resolve(member.name))]
      },
    }
  })
}

/**
 * The implementation that a key in the tenant's `settings` names. Each keeps its own lifetime and disposer.
 *
 * @example
 * services: { storage: bySetting('storage', { disk: perTenant(asClass(Disk)), s3: perTenant(asClass(S3)) }) }
 */
export function bySetting<Choices extends Record<string, Resolver<unknown>>>(
  setting: string,
  choices: Choices,
  options: { default?: NoInfer<keyof Choices & string> } = {},
): Resolver<Resolved<Choices[keyof Choices]>> {
  const known = Object.keys(choices)
    .map((key) => quote(key))
    .join(', ')
  if (options.default !== undefined && !Object.hasOwn(choices, options.default)) {
    throw new ConfigInvalid(`The default of bySetting(${quote(setting)}) must be one of ${known}.`)
  }
  const keyOf = ({ settings }: Tenant) => {
    const value = (Object.hasOwn(settings, setting) ? settings[setting] : undefined) ?? options.default
    return value === undefined || typeof value === 'string' ? value : JSON.stringify(value)
  }

  return composed('bySetting()', (parts) => {
    const members = new Map<string | undefined, string | symbol>()
    for (const [key, choice] of Object.entries(choices)) {
      members.set(key, parts.add(`[${key}]`, choice, (tenant) => keyOf(tenant) === key).name)
    }
    return {
      lifetime: 'transient',
      leakSafe: true,
      build: (container) => {
        const tenant = container.resolve<Tenant>('tenant')
        const key = keyOf(tenant)
        const member = members.get(key)
        if (member) return container.resolve(member)
        throw new ConfigInvalid(
          `${quote(label(parts.name))} is chosen by the setting ${quote(setting)}, which is ${key === undefined ? 'not set' : quote(key)} for tenant "${tenant.id}". Set it to one of ${known}.`,
        )
      },
    }
  })
}
