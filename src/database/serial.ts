const ignore = () => {}

/** Runs tasks one at a time, in order, whether or not the earlier ones fail. */
export class Serial {
  #last: Promise<void> | undefined

  run<T>(task: () => Promise<T>): Promise<T> {
    const result = this.#last ? this.#last.then(task) : task()
    this.#last = result.then(ignore, ignore)
    return result
  }
}
