import postgres from 'postgres'
import { expect, onTestFinished } from 'vitest'
import { seededRandom } from '../../support/random.js'
import { column } from '../deployment.js'
import { createShop, policy, TENANT_COLUMN } from './shop.js'

const TABLES = ['teams', 'people', 'tasks', 'seats', 'events', 'readings', 'marks', 'scratch', 'history', 'tickets']

/** All that makes a round hard: cycles, cascades, unique values, odd keys, no keys, partitions and triggers. */
const OFFICE = `
  create table teams (${TENANT_COLUMN}, id int, code text not null, lead int, primary key (tenant_id, id), unique (tenant_id, code));
  create table people (${TENANT_COLUMN}, id int, team int, boss int, name text, about jsonb, photo bytea,
    loud text generated always as (upper(name)) stored, primary key (tenant_id, id),
    foreign key (tenant_id, team) references teams on update cascade on delete cascade,
    foreign key (tenant_id, boss) references people on update cascade on delete cascade);
  alter table teams add foreign key (tenant_id, lead) references people on update cascade on delete set null (lead)
    deferrable initially deferred;
  create table tasks (${TENANT_COLUMN}, id int, code text, title text, primary key (tenant_id, id),
    foreign key (tenant_id, code) references teams (tenant_id, code) on update cascade on delete cascade);
  create table seats (${TENANT_COLUMN}, id int, place int not null, primary key (tenant_id, id));
  create unique index on seats (tenant_id, (place * 2));
  create table events (${TENANT_COLUMN}, person int, said char(4), at timestamptz, span interval, size float8, tags text[],
    foreign key (tenant_id, person) references people on update cascade on delete cascade);
  create table readings (${TENANT_COLUMN}, day date, amount numeric, note text, primary key (tenant_id, day, amount))
    partition by range (day);
  create table readings_early partition of readings for values from (minvalue) to ('2024-01-06');
  create table readings_late (note text, amount numeric not null, day date not null, ${TENANT_COLUMN});
  alter table readings attach partition readings_late default;
  create table marks (${TENANT_COLUMN}, n int, flag boolean) partition by hash (n);
  create table marks_0 partition of marks for values with (modulus 2, remainder 0);
  create table marks_1 partition of marks for values with (modulus 2, remainder 1);
  create table scratch (${TENANT_COLUMN}, n int);
  create table history (${TENANT_COLUMN}, said text);
  create table tickets (${TENANT_COLUMN}, id int generated always as identity, n int, primary key (tenant_id, id));
  create function remember() returns trigger language plpgsql as $$
    begin insert into history (said) values (concat_ws(' ', tg_op, old.id, new.id, new.name)); return null; end $$;
  create trigger remembered after insert or update or delete on people for each row execute function remember();
  create function stamp() returns trigger language plpgsql as $$ begin new.title = new.title || '!'; return new; end $$;
  create trigger stamped before insert or update on tasks for each row execute function stamp();
  ${[...TABLES, 'readings_early', 'readings_late', 'marks_0', 'marks_1'].map((table) => policy(table)).join('')}`

const TEXTS = ["''", 'null', "'NULL'", `'a "b" {c}, \\d'`, "E'tab\\tline\\n'", "'żółć 🐘'", "' x '"]

/** One statement each. Some fail, on a key that is taken or missing, and then take their transaction with them. */
function statements({ below, pick }) {
  const id = () => below(12)
  const text = () => pick(TEXTS)
  const day = () => `'2024-01-01'::date + ${below(10)}`
  const swap = (table, name, spare, [a, b] = [id(), id()]) => `do $$ declare x ${table}; y ${table}; begin
    select * into x from ${table} where id = ${a}; select * into y from ${table} where id = ${b};
    if x.id <> y.id then
      update ${table} set ${name} = ${spare} where id = x.id;
      update ${table} set ${name} = x.${name} where id = y.id;
      update ${table} set ${name} = y.${name} where id = x.id;
    end if; end $$`
  const some = (table) => `(select id from ${table} order by abs(id - ${id()}), id limit 1)`
  const inserts = [
    () => `insert into teams (id, code) values (${id()}, 'c${below(99)}') on conflict do nothing`,
    () => `insert into people (id, team, boss, name, about, photo) values (${id()}, ${some('teams')},
      ${pick(['null', some('people')])}, ${text()}, ${pick(['null', `'null'`, `'{"a": [1.0]}'`])}, '\\x005c') on conflict do nothing`,
    () =>
      `insert into tasks (id, code, title) select ${id()}, code, ${text()} from teams where id = ${some('teams')} on conflict do nothing`,
    () => `insert into seats (id, place) values (${id()}, ${below(30)}) on conflict do nothing`,
    () => `insert into events (person, said, at, span, size, tags) select ${some('people')}, ${pick(["'a'", 'null'])},
      '2024-02-03 04:05:06.789+02', '-1 day -2 hours', 0.1::float8 + 0.2, array[${text()}]::text[] from generate_series(0, ${below(3)})`,
    () =>
      `insert into readings (day, amount, note) values (${day()}, ${pick(['1', '1.0', '2.50'])}, ${text()}) on conflict do nothing`,
    () => `insert into marks (n, flag) values (${below(4)}, ${pick(['true', 'null'])})`,
    () => `insert into scratch (n) values (${id()})`,
    () => `insert into tickets (n) values (${id()})`,
  ]
  const changes = [
    () => `update teams set lead = ${some('people')} where id = ${id()}`,
    () => `update teams set id = ${id()} where id = ${id()}`,
    () => `update people set id = ${id()} where id = ${id()}`,
    () => `update people set name = ${text()}, boss = ${pick(['null', some('people')])} where id % 3 = ${below(3)}`,
    () => `update tasks set title = 't${id()}' where id = ${id()}`,
    () => swap('teams', 'code', "'spare'"),
    () => swap('seats', 'place', -1),
    () => swap('seats', 'id', -1, [id(), id()]).replace('= y.id where id = x.id', '= y.id where id = -1'),
    () => `delete from ${pick(['teams', 'people', 'tasks', 'seats'])} where id = ${id()}`,
    () => `update events set said = 'b' where person = ${id()}`,
    () => `delete from events where ctid = (select ctid from events e order by e::text limit 1)`,
    () => `update readings set day = ${day()} where day = ${day()}`,
    () => `update readings set amount = amount * 1.0, note = ${text()} where day = ${day()}`,
    () => `update marks set n = n + 1 where n = ${below(4)}`,
    () => `delete from marks where n = ${below(6)}`,
    () => `update tickets set n = n + 1 where n = ${id()}`,
  ]
  return { insert: () => pick(inserts)(), any: () => pick([...inserts, ...changes, ...changes])() }
}

/** A writer's own formats must not reach the log. */
const ODD_FORMATS = `set local datestyle = 'SQL, DMY'; set local timezone = 'Asia/Kathmandu'; set local intervalstyle = sql_standard;
  set local extra_float_digits = -3; set local bytea_output = escape`

/**
 * Moves one tenant through `isolations`, and sends seeded transactions at every step of each move. A twin that never moves
 * gets the same transactions in the order of their commits, and after each move the two must hold the same.
 */
export async function moveUnderRandomWriters(seed, isolations) {
  const random = seededRandom('writers', seed)
  const next = statements(random)
  const shop = await createShop(OFFICE)
  const clients = new Map()
  onTestFinished(() => Promise.all([...clients.values()].map((sql) => sql.end({ timeout: 0 }))))
  const connect = (database, name) => {
    const key = `${database} ${name}`
    if (!clients.has(key)) clients.set(key, postgres(shop.url(database), { max: 1, onnotice: () => {} }))
    return clients.get(key)
  }
  const twin = { database: 'twin', isolation: 'database', value: 'twin' }
  let home = { database: 'place0', isolation: isolations[0], value: 'acme' }
  const enter = ({ isolation, value }) => `begin; set local tenantry.tenant_id = '${value}';
    set local search_path = ${isolation === 'schema' ? 'tenant_acme' : 'public'}`
  async function send(place, text) {
    const sql = connect(place.database, 'writer')
    const outcome = await sql.unsafe(`${enter(place)}; ${ODD_FORMATS}; ${text}; commit`).then(
      () => 'committed',
      (error) => sql.unsafe('rollback').then(() => error.code),
    )
    return outcome
  }
  async function write(text, atHome = text) {
    const outcome = await send(twin, text)
    expect(await send(home, atHome), text).toBe(outcome)
    expect(outcome, text).toMatch(/^(committed|23)/)
  }
  async function writeSome(count, make = next.any) {
    for (let left = count; left > 0; left--) await write(Array.from({ length: 1 + random.below(3) }, make).join(';'))
  }
  async function contents(place) {
    const sql = connect(place.database, 'writer')
    // A shared sequence skips values, so of a ticket only the order counts.
    const rowsOf = (table) =>
      table === 'tickets' ? `(select n, rank() over (order by id) from tickets)` : `(select * from ${table})`
    const selects = TABLES.map(
      (table) => `select '${table} ' || (to_jsonb(t) - 'tenant_id')::text from ${rowsOf(table)} t`,
    )
    await sql.unsafe(enter(place))
    const rows = column(await sql.unsafe(`${selects.join(' union all ')} order by 1`))
    await sql.unsafe('rollback')
    return rows
  }

  await shop.tenants.create({ id: 'twin', ...shop.place('database', 'twin') })
  await shop.tenants.create({ id: 'acme', ...shop.place(home.isolation, home.database) })
  await writeSome(40, next.insert)

  for (const [index, isolation] of isolations.slice(1).entries()) {
    const to = { database: `place${index + 1}`, isolation, value: random.pick(['acme', `acme${index}`]) }
    const neighbour = { ...to, value: `neighbour${index}` }
    if (isolation === 'row') {
      await shop.tenants.create({ id: neighbour.value, ...shop.place('row', to.database) })
      for (let count = 0; count < 20; count++) await send(neighbour, next.insert())
    }
    const neighbours = isolation === 'row' && (await contents(neighbour))

    // It writes before a snapshot and commits after it, and after transactions that began later.
    const straggler = connect(home.database, 'straggler')
    let straggling
    const straggle = async (again) => {
      if (straggling) await straggler.unsafe('commit').then(() => send(twin, straggling))
      straggling = again && `insert into history (said) values ('late ${random.below(1000)}')`
      if (straggling) await straggler.unsafe(`${enter(home)}; ${straggling}`)
    }
    const problems = []
    let rounds = 0
    async function act({ step, done }) {
      if (step === 'catch-up' && ++rounds > 4) return
      if (!['copy', 'compare', 'catch-up', 'hold', 'fence'].includes(step) || (step === 'copy' && done % 4 > 0)) return
      await straggle(step !== 'fence')
      await writeSome(step === 'copy' ? 3 : 12)
      // A snapshot keeps TRUNCATE waiting, and only these steps have none. Under `row` it would empty the neighbours' too.
      if (!['hold', 'fence'].includes(step) || home.isolation === 'row' || random.below(2) > 0) return
      await write(`truncate ${random.pick(['scratch', 'seats', 'marks_0', 'readings'])}; ${next.insert()}`)
    }
    const onProgress = (progress) => act(progress).catch((error) => problems.push(error))
    const place = { ...shop.place(isolation, to.database), tenantValue: to.value }
    const moved = await shop.tenants.move('acme', place, { onProgress })

    const pair = `seed ${seed}, from ${home.isolation} to ${isolation}`
    home = to
    expect(problems, pair).toEqual([])
    const expected = await contents(twin)
    expect(await contents(home), pair).toEqual(expected)
    expect(moved, pair).toMatchObject({ rows: expected.length, warnings: [] })
    if (neighbours) expect(await contents(neighbour), pair).toEqual(neighbours)
    // The sequences, the triggers and the constraints work at the new place.
    await writeSome(10, next.insert)
    await write('insert into tickets (n) values (0)')
  }
}
