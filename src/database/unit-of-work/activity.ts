/** Counts what is under way, and tells when nothing is. */
export class Activity {
  #count = 0
  #waiters: (() => void)[] | undefined

  get isIdle(): boolean {
    return this.#count === 0
  }

  start(): void {
    this.#count++
  }

  end(): void {
    if (--this.#count > 0 || !this.#waiters) return
    for (const resolve of this.#waiters.splice(0)) resolve()
  }

  async idle(): Promise<void> {
    while (this.#count > 0) {
      await new Promise<void>((resolve) => {
        this.#waiters = [...(this.#waiters ?? []), resolve]
      })
    }
  }
}
