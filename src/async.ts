/** Runs tasks one at a time, in order, whether or not the earlier ones fail. No task starts before `run` returns. */
export class SerialQueue {
  #tail: Promise<unknown> = Promise.resolve()

  run<T>(task: () => T | Promise<T>): Promise<T> {
    const result = this.#tail.then(task)
    // Keeps neither the result nor the error alive.
    this.#tail = result.then(ignore, ignore)
    return result
  }

  async idle(): Promise<void> {
    await this.#tail
  }
}

function ignore(): void {}
