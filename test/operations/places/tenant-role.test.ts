import { describe } from 'vitest'
import { sharedServer } from '../../support/postgres.js'
import { itKeepsTenantsApart } from './role-suite.js'

describe('roleSecret', { timeout: 120_000 }, () => itKeepsTenantsApart(sharedServer))
