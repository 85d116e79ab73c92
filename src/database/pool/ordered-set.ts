interface Link<T> {
  readonly item: T
  previous: Link<T> | undefined
  next: Link<T> | undefined
}

/** A set in order of arrival. A `Set` would do, but finding its first item costs a step for each one deleted before. */
export class OrderedSet<T> {
  readonly #links = new Map<T, Link<T>>()
  #first: Link<T> | undefined
  #last: Link<T> | undefined

  get size(): number {
    return this.#links.size
  }

  get first(): T | undefined {
    return this.#first?.item
  }

  has(item: T): boolean {
    return this.#links.has(item)
  }

  /** An item that is already there keeps its place. */
  add(item: T): void {
    if (this.#links.has(item)) return
    const link = { item, previous: this.#last, next: undefined }
    if (this.#last) this.#last.next = link
    else this.#first = link
    this.#last = link
    this.#links.set(item, link)
  }

  delete(item: T): boolean {
    const link = this.#links.get(item)
    if (!link) return false
    if (link.previous) link.previous.next = link.next
    else this.#first = link.next
    if (link.next) link.next.previous = link.previous
    else this.#last = link.previous
    return this.#links.delete(item)
  }

  sendToBack(item: T): void {
    if (this.delete(item)) this.add(item)
  }

  toArray(): T[] {
    return [...this.#links.keys()]
  }
}
