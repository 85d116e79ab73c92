// For `node --import`. It gives an application's module of any kind a copy of the package, with nothing to install.
import { createTenancy } from 'fastify-tenantry'

Object.assign(globalThis, { createTenancy })
