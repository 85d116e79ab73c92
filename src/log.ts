interface LogMethod {
  (message: string, ...values: unknown[]): void
  (details: object, message?: string, ...values: unknown[]): void
}

export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal'] as const

/** The part of pino's interface that the package uses. Fastify's `app.log` is one. */
export interface Logger extends Record<(typeof LOG_LEVELS)[number], LogMethod> {
  child(bindings: Record<string, unknown>): Logger
}

/** A logger that asks for its target at every call. */
export function forwardingLogger(target: () => Logger): Logger {
  const forward =
    (level: (typeof LOG_LEVELS)[number]): LogMethod =>
    (...args: unknown[]) => {
      const logger = target()
      Reflect.apply(logger[level], logger, args)
    }
  return {
    trace: forward('trace'),
    debug: forward('debug'),
    info: forward('info'),
    warn: forward('warn'),
    error: forward('error'),
    fatal: forward('fatal'),
    child: (bindings) => forwardingLogger(() => target().child(bindings)),
  }
}

/** For a tenancy with no logger and no app: a cause that goes to the log alone must still be seen somewhere. */
export function stderrLogger(bindings: Record<string, unknown> = {}): Logger {
  const ignore = () => {}
  const write = (first: string | object, message?: unknown) =>
    typeof first === 'string'
      ? console.error('fastify-tenantry: %s', first, bindings)
      : console.error('fastify-tenantry: %s', message ?? '', { ...bindings, ...first })
  return {
    trace: ignore,
    debug: ignore,
    info: ignore,
    warn: write,
    error: write,
    fatal: write,
    child: (more) => stderrLogger({ ...bindings, ...more }),
  }
}
