/** Runs tasks one after another, so that an older reading of a store never replaces a newer one. */
export class Queue {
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
