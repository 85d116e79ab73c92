// The first import of a child process's bundle.
import { timings } from '../../src/timings.js'
import { SHORT_TIMINGS } from './short-timings.js'

Object.assign(timings, SHORT_TIMINGS)
