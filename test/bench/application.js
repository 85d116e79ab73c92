// What every contestant shares, so that only the way to the tenant differs.
import { asClass } from 'awilix'
import { eq } from 'drizzle-orm'
import { integer, pgTable, text } from 'drizzle-orm/pg-core'

export const items = pgTable('items', { id: integer('id').primaryKey(), label: text('label').notNull() })
export const schema = { items }

export async function findItem(db, request) {
  const [item] = await db
    .select()
    .from(items)
    .where(eq(items.id, Number(request.params.id)))
  return item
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
