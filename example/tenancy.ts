import { asClass } from 'awilix'
import { asLogger, createTenancy, type InferCradle, perTenant, type TenancyConfig, type Tenant } from 'fastify-tenantry'
import { NoteRepository, TagRepository } from './notes.js'
import { DigestNotifier, LogNotifier, type Notifier } from './notifiers.js'
import * as schema from './schema.js'

const services = {
  logger: asLogger(),
  notifier: perTenant(asClass<Notifier>(LogNotifier)),
  notes: asClass(NoteRepository).scoped(),
  tags: asClass(TagRepository).scoped(),
}

// Types `request.diScope.cradle`, so that a misspelt service does not compile.
declare module 'fastify-tenantry' {
  interface Cradle extends InferCradle<typeof services, typeof schema> {}
}

const digest = asClass(DigestNotifier)
  .singleton()
  .disposer((notifier) => notifier.flush())

export const wiring = {
  schema,
  services,
  configureTenant: (tenant: Tenant) => (tenant.settings.plan === 'pro' ? { notifier: digest } : {}),
}

export const createNotesTenancy = (config: string | TenancyConfig) => createTenancy({ config, ...wiring })

export type NotesTenancy = ReturnType<typeof createNotesTenancy>
