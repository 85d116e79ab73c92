import type { Command } from 'commander'
import type { Invocation } from '../command.js'
import { addClone } from './clone.js'
import { addDrop } from './drop.js'
import { addExport } from './export.js'
import { addImport } from './import.js'
import { addMove } from './move.js'

export function addTransferCommands(program: Command, invocation: Invocation): void {
  for (const add of [addExport, addImport, addClone, addMove, addDrop]) add(program, invocation)
}
