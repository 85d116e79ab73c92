// What every contestant shares, so that only the way to the tenant differs.
import { asClass } from 'awilix'
import { eq, sql } from 'drizzle-orm'
import { integer, pgTable, text } from 'drizzle-orm/pg-core'

export const items = pgTable('items', { id: integer('id').primaryKey(), label: text('label').notNull() })
export const events = pgTable('events', { itemId: integer('item_id').notNull(), note: text('note').notNull() })
export const schema = { items, events }

export async function findItem(db, request) {
  const [item] = await db
    .select()
    .from(items)
    .where(eq(items.id, Number(request.params.id)))
  return item
}

/** Three writes, none of which waits for another request's lock. */
export async function recordVisit(db, request) {
  const itemId = Number(request.params.id)
  await db.insert(events).values({ itemId, note: 'opened' })
  await db.insert(events).values({ itemId, note: 'read' })
  const [event] = await db
    .insert(events)
    .values({ itemId, note: 'closed' })
    .returning({ id: events.itemId, tenant: sql`current_database()` })
  return event
}

class Prices {
  of(id) {
    return id * 3
  }
}

class Basket {
  constructor({ tenant }) {
    this.owner = tenant.id
  }
}

class Checkout {
  constructor({ basket, prices }) {
    this.basket = basket
    this.prices = prices
  }

  quote(request) {
    return { tenant: this.basket.owner, price: this.prices.of(Number(request.params.id)) }
  }
}

export const services = {
  prices: asClass(Prices).singleton(),
  basket: asClass(Basket).scoped(),
  checkout: asClass(Checkout).scoped(),
}

export const byHost = (tenants) => new Map(tenants.map((tenant) => [`${tenant.id}.example.test`, tenant]))
