import { spawn } from 'node:child_process'
import { constants } from 'node:os'
import { isatty } from 'node:tty'
import { quote } from '../../errors.js'
import { EXIT, NotRunnable } from '../exit-codes.js'

const SIGNALS = ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP'] as const

/** Runs a program on this process's terminal, with no shell, and gives its exit code as a shell would. */
export async function runChild(program: string, args: readonly string[], env: NodeJS.ProcessEnv): Promise<number> {
  const child = spawn(program, args, { env, stdio: 'inherit' })
  const passOn = (signal: NodeJS.Signals) => {
    // A terminal sends these two to the child as well, and psql would take a second Ctrl-C for a new one.
    const isFromKeyboard = isatty(0) && (signal === 'SIGINT' || signal === 'SIGQUIT')
    if (!isFromKeyboard) child.kill(signal)
  }
  for (const signal of SIGNALS) process.on(signal, passOn)
  try {
    return await new Promise<number>((resolve, reject) => {
      child.on('exit', (code, signal) => resolve(signal ? 128 + constants.signals[signal] : (code ?? EXIT.failed)))
      child.on('error', ({ code }: NodeJS.ErrnoException) =>
        reject(new NotRunnable(`Can't run ${quote(program)} (${code}). Check that it is installed, and on the PATH.`)),
      )
    })
  } finally {
    for (const signal of SIGNALS) process.off(signal, passOn)
  }
}
