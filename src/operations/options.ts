import type { z } from 'zod'
import { normalizeId } from '../config/ids.js'
import type { TenantRecord } from '../config/types.js'
import { ConfigInvalid, quote, TenantNotFound } from '../errors.js'
import type { Directory } from '../stores/directory.js'

/** A misspelt `dryRun`, or a `drop` of "false", must not be taken for something else. */
export function checkOptions(call: string, shape: z.ZodType, options: unknown): void {
  const issues = shape.safeParse(options).error?.issues ?? []
  const problems = issues.map(({ path, message }) => (path.length > 0 ? `${path.join('.')}: ${message}` : message))
  if (problems.length > 0) throw new ConfigInvalid(`The options of ${call} are not valid. ${problems.join('. ')}.`)
}

export async function findTenant(directory: Directory, rawId: string): Promise<TenantRecord | undefined> {
  const id = normalizeId(rawId)
  return id === undefined ? undefined : directory.byId(id)
}

export async function requireTenant(directory: Directory, id: string): Promise<TenantRecord> {
  const record = await findTenant(directory, id)
  if (record === undefined) throw new TenantNotFound(quote(String(id)))
  return record
}
