import { checkObject } from '../../src/config/checks/check-config.js'
import { checkFile } from '../../src/config/checks/check-file.js'
import { runAtOnce } from '../../src/config/pausable.js'

const origin = { folder: '/srv/app', hasStore: false }

export const SERVER = 'postgres://app:s3cr3t@db.test'
export const defaults = { connectionString: `${SERVER}/app_{id}` }

export const checkConfigText = (text, name, from) => runAtOnce(checkFile(text, name, from)).config
export const checkConfig = (config, from) => runAtOnce(checkObject(config, from))

export const check = (config) =>
  typeof config === 'string' ? checkConfigText(config, 'tenants.json', origin) : checkConfig(config, origin)

export const recordsOf = (config) => [...check(config).tenants.records.values()]

export function errorOf(config) {
  try {
    check(config)
  } catch (error) {
    if (error.code === 'CONFIG_INVALID') return error
    throw error
  }
  throw new Error('The config was accepted.')
}

export const messagesOf = (config) => errorOf(config).problems.map(({ message }) => message)
