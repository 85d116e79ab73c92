import { describe } from 'vitest'
import { testStreams } from './streams.js'

describe.each(['schema', 'row'])('a stream of db.$client under %s isolation', (isolation) => testStreams(isolation))
