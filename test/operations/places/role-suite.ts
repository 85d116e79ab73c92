import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { expect, it } from 'vitest'
import { command, json } from '../../cli/command.js'
import { asTenant, column, query } from '../deployment.js'
import { createFleet, outcomeOf, passwordOf, SECRET } from './role-fleet.js'

const [DENIED, WRONG_PASSWORD] = ['42501', '28P01']
const seed = ({ cradle }) => cradle.db.execute(`insert into notes (text) values ('${cradle.tenant.id}')`)
const notesOf = async (tenancy, id) => column(await asTenant(tenancy, id, 'select text from notes'))

/** What a role for each tenant promises on one server. */
export function itKeepsTenantsApart(server) {
  it("lets no tenant's role read, change, drop or watch another, and shows no secret", async () => {
    const f = await createFleet(server())
    const tenancy = await f.open([], f.defaults())
    const tenants = [{ id: 'a' }, { id: 'b' }, { id: 'c', ...f.inSchemas }, { id: 'd', ...f.inSchemas }]
    f.addMigration('0001_generous', 'grant usage on schema public to public; grant all on notes to public')
    const created = []
    for (const tenant of tenants) created.push(await tenancy.tenants.create(tenant, { seed }))
    for (const { id } of tenants) expect(await notesOf(tenancy, id)).toEqual([id])
    expect(await asTenant(tenancy, 'd', "insert into plans values ('pro') returning name")).toEqual([{ name: 'pro' }])

    expect(await outcomeOf(f.urlOf('a'))).toEqual(['a'])
    expect(await outcomeOf(f.urlOf('a', 'a', { secret: 'another' }))).toBe(WRONG_PASSWORD)
    expect(await outcomeOf(f.urlOf('a', 'b'))).toBe(DENIED)
    expect(await outcomeOf(f.urlOf('c', 'b'))).toBe(DENIED)
    await f.connect(f.urlOf('b'))
    await f.connect(f.urlOf('d', 'schemas'))
    const others = `pg_stat_activity where usename in ('${f.name('b')}', '${f.name('d')}')`
    for (const id of ['a', 'c']) {
      const sql = await f.connect(f.urlOf(id, 'schemas'))
      for (const statement of [
        'select * from tenant_d.notes',
        "insert into tenant_d.notes (text) values ('x')",
        'update tenant_d.notes set text = null',
        'truncate tenant_d.notes',
        'drop table tenant_d.notes',
        'drop schema tenant_d cascade',
        'create table tenant_d.planted ()',
        'create table common.planted ()',
        'create schema tenant_e',
        `drop database ${f.name('b')} with (force)`,
        `set role ${f.name('d')}`,
        `set role ${f.admin}`,
        `alter role ${f.name('d')} password 'mine'`,
        `comment on role ${f.name(id)} is 'tenantry: role of tenant d'`,
        `select pg_terminate_backend(pid) from ${others}`,
      ]) {
        expect(await sql.unsafe(statement).catch(({ code }) => code), `${id}: ${statement}`).toBe(DENIED)
      }
      expect(column(await sql.unsafe(`select distinct query from ${others}`))).toEqual(['<insufficient privilege>'])
    }
    // The admin finds a noisy tenant by its statements.
    const seen = column(await query(f.place('a').adminConnectionString, `select query from ${others}`))
    expect(seen).toContain("select 'a private text'")

    expect(await json(f, ['doctor', '--strict'])).toMatchObject({ code: 0, findings: [] })
    expect((await tenancy.migrate()).targets.map(({ status }) => status)).toEqual(Array(4).fill('current'))
    const shown = [
      inspect(created, { showHidden: true, depth: 9 }),
      ...(await Promise.all([['show', 'a'], ['show', 'c', '--json'], ['list']].map((args) => command(f, args)))).map(
        ({ stdout }) => stdout,
      ),
    ].join()
    for (const hidden of [SECRET, passwordOf(f.name('a')), passwordOf(f.name('c'))]) expect(shown).not.toContain(hidden)
    expect(readFileSync(f.config, 'utf8')).not.toContain(passwordOf(f.name('a')))

    // Each of these would block DROP ROLE.
    await query(f.urlOf('a', 'schemas'), 'select lo_create(0)')
    await (await f.connect(f.urlOf('c', 'schemas')))`create temp table kept as select lo_create(0)`
    for (const id of ['a', 'c']) await tenancy.tenants.remove(id, { drop: true })
    expect(await Promise.all(tenants.map(({ id }) => f.hasRole(id)))).toEqual([false, true, false, true])
    expect(await outcomeOf(f.urlOf('d', 'schemas'), 'select name from common.plans')).toEqual(['pro'])
  })

  it('gives running tenants their roles, and follows a change of the secret, by migrate', async () => {
    const f = await createFleet(server())
    const asAdmin = (database) => ({ connectionString: f.place(database).adminConnectionString })
    const before = await f.open([])
    await before.tenants.create({ id: 'a', ...asAdmin('a') }, { seed })
    const inSchema = { id: 'c', isolation: 'schema', sharedSchemas: ['common'] }
    await before.tenants.create({ ...inSchema, ...asAdmin('schemas') }, { seed })
    await before.close()
    const tenants = [{ id: 'a' }, { id: 'c', ...f.inSchemas }]
    const statuses = async (...flags) => (await json(f, ['migrate', ...flags])).targets.map(({ status }) => status)
    const logins = (secret) =>
      Promise.all([
        outcomeOf(f.urlOf('a', 'a', { secret })),
        outcomeOf(
          f.urlOf('c', 'schemas', { secret }),
          'select text from tenant_c.notes left join common.plans on true',
        ),
      ])

    f.write(tenants, f.defaults())
    expect(await statuses('--dry-run')).toEqual(['pending', 'pending'])
    expect(await f.hasRole('a')).toBe(false)
    expect(await statuses()).toEqual(['migrated', 'migrated'])
    expect(await logins(SECRET)).toEqual([['a'], ['c']])
    expect(await outcomeOf(f.urlOf('c', 'a'))).toBe(DENIED)

    const second = SECRET.replace('first', 'second')
    f.write(tenants, f.defaults(second))
    expect((await json(f, ['doctor'])).findings).toMatchObject([
      { check: 'connection', tenants: ['a', 'c'], fix: expect.stringContaining('tenantry migrate') },
    ])
    expect(await statuses()).toEqual(['migrated', 'migrated'])
    expect(await logins(SECRET)).toEqual([WRONG_PASSWORD, WRONG_PASSWORD])
    expect(await logins(second)).toEqual([['a'], ['c']])

    await query(f.urlOf('a', 'a', { secret: second }), "alter role current_user password 'mine'")
    f.write([tenants[0], { ...tenants[1], sharedSchemas: [] }], f.defaults(second))
    await json(f, ['migrate'])
    expect(await logins(second)).toEqual([['a'], DENIED])
  })

  it("never takes over a role that is somebody else's", async () => {
    const f = await createFleet(server())
    const tenancy = await f.open([], f.defaults())
    await query(`${f.place('x').adminConnectionString.replace(/\w+$/, 'postgres')}`, `create role ${f.name('x')}`)
    await expect(tenancy.tenants.create({ id: 'x' })).rejects.toThrow('was not made for tenant "x"')

    // A removed tenant's data is still open to its role, so a later tenant of that id must not get the role.
    await tenancy.tenants.create({ id: 'c', ...f.inSchemas }, { seed })
    await tenancy.tenants.remove('c')
    await expect(tenancy.tenants.create({ id: 'c', ...f.inSchemas, schemaName: 'later' })).rejects.toThrow(
      'has rights to other data',
    )
    await tenancy.tenants.create({ id: 'c', ...f.inSchemas }, { adopt: true })
    await tenancy.close()

    // Nor does another deployment that has the same names, and its remove leaves them alone.
    const staging = { ...f.inSchemas, schemaName: 'staging', roleSecret: SECRET.toUpperCase() }
    f.write(
      [
        { id: 'c', ...staging },
        { id: 'x', ...f.inSchemas },
      ],
      f.defaults(),
    )
    expect((await json(f, ['migrate'])).targets).toMatchObject([
      { status: 'failed', error: expect.stringContaining('has rights to other data') },
      { status: 'failed', error: expect.stringContaining('never taken over') },
    ])
    for (const id of ['c', 'x']) expect((await command(f, ['remove', id, '--drop', '--confirm', id])).code).toBe(0)
    expect(await f.hasRole('x')).toBe(true)
    expect(await outcomeOf(f.urlOf('c', 'schemas'), 'select text from tenant_c.notes')).toEqual(['c'])
  })
}

/** The same, as a tenant's data is copied about. */
export function itHoldsThroughTransfers(servers) {
  it.each(['database', 'schema'])('holds through a clone, a restore and moves of a %s tenant', async (isolation) => {
    const f = await createFleet(...servers())
    const tenancy = await f.open([], f.defaults())
    const keys = isolation === 'schema' ? f.inSchemas : {}
    /** What tenant `id` gets when it asks for the notes of `whose`. */
    const reads = (id, whose, on = 0) =>
      isolation === 'schema'
        ? outcomeOf(f.urlOf(id, 'schemas', { on }), `select text from tenant_${whose}.notes`)
        : outcomeOf(f.urlOf(id, whose, { on }))
    const placeOn = (on) => f.place(isolation === 'schema' ? 'schemas' : '{id}', on)
    await tenancy.tenants.create({ id: 'a', ...keys }, { seed })

    await tenancy.tenants.clone('a', { id: 'b', ...keys })
    expect([await reads('b', 'b'), await reads('b', 'a'), await reads('a', 'b')]).toEqual([['a'], DENIED, DENIED])

    const folder = join(f.folder, 'backup')
    await tenancy.tenants.export('a', folder)
    expect(readFileSync(join(folder, 'manifest.json'), 'utf8')).not.toContain(passwordOf(f.name('a')))
    await asTenant(tenancy, 'a', 'delete from notes')
    // An older export is migrated in a temporary database, where this file would let every role that gets in read it.
    f.addMigration('0001_generous', 'grant all on notes to public')
    await tenancy.migrate()
    const glimpses = new Set()
    async function onProgress() {
      const temporary = `datname ~ '^tenantry_import' and datdba = '${f.admin}'::regrole`
      for (const name of await f.asSuperuser(`select datname from pg_database where ${temporary}`)) {
        glimpses.add(await outcomeOf(f.urlOf('b').replace(/\w+$/, name), 'select 1'))
      }
    }
    await tenancy.tenants.restore('a', folder, { onProgress })
    expect([...glimpses]).toEqual([DENIED])
    expect([await reads('a', 'a'), await reads('b', 'a')]).toEqual([['a'], DENIED])

    await tenancy.tenants.create({ id: 'far', ...keys, ...placeOn(1) })
    // Its role writes all through the move.
    let isMoving = true
    const moving = tenancy.tenants.move('a', placeOn(1)).finally(() => {
      isMoving = false
    })
    let writes = 0
    for (; isMoving; writes++)
      await asTenant(tenancy, 'a', "insert into notes (text) select 'during' from pg_sleep(0.02)")
    await moving
    expect(await asTenant(tenancy, 'a', "delete from notes where text = 'during' returning id")).toHaveLength(writes)
    expect(await notesOf(tenancy, 'a')).toEqual(['a'])
    expect([await reads('a', 'a', 1), await reads('far', 'a', 1), await reads('a', 'far', 1)]).toEqual([
      ['a'],
      DENIED,
      DENIED,
    ])

    // On one server, the role serves both places until the old copy is dropped.
    const other = isolation === 'schema' ? { isolation: 'database', ...f.place('own') } : f.inSchemas
    await tenancy.tenants.move('b', other)
    const { findings } = await json(f, ['doctor'])
    expect(findings.map(({ check }) => check)).toEqual(['leftovers', 'leftovers'])
    for (const { fix } of findings) {
      const args = /tenantry (drop .*)/.exec(fix)[1].replaceAll("'", '').split(' ')
      expect(await command(f, args)).toMatchObject({ code: 0, stderr: '' })
    }
    expect([await f.hasRole('a'), await f.hasRole('a', 1), await f.hasRole('b')]).toEqual([false, true, true])
    await asTenant(tenancy, 'b', "insert into notes (text) values ('b')")
    expect(await notesOf(tenancy, 'b')).toEqual(['a', 'b'])

    // And back, and then all of it is erased.
    await tenancy.tenants.move('a', placeOn(0))
    expect(await reads('a', 'a')).toEqual(['a'])
    await tenancy.tenants.remove('a', { drop: true })
    expect([await f.hasRole('a'), await f.hasRole('a', 1)]).toEqual([false, false])
  })

  it('makes a role again on update, finishes a drop that was cut off, and names what the admin lacks', async () => {
    const f = await createFleet(...servers())
    const tenancy = await f.open([], f.defaults())
    await tenancy.tenants.create({ id: 'a', connectionString: f.place('a').adminConnectionString, roleSecret: false })
    await tenancy.run('a', seed)
    await tenancy.tenants.update('a', { connectionString: null, roleSecret: null })
    expect(await outcomeOf(f.urlOf('a'))).toEqual(['a'])
    await tenancy.tenants.update('a', f.place('a', 0, 'renamed'))
    const [earlier] = (await json(f, ['doctor'])).findings
    expect(earlier.problem).toContain(`earlier role "${f.name('a')}"`)
    await query(f.place('a').adminConnectionString, earlier.fix)
    expect([await f.hasRole('a'), await notesOf(tenancy, 'a')]).toEqual([false, ['a']])
    await tenancy.tenants.update('a', f.place('a'))
    await tenancy.tenants.remove('a', { drop: true })
    expect([await f.hasRole('a'), await f.hasRole('renamed')]).toEqual([false, false])

    for (const id of ['b', 'c']) {
      await tenancy.tenants.create({ id })
      await f.asSuperuser(`drop database ${f.name(id)} with (force)`)
    }
    await f.asSuperuser(`drop role ${f.name('c')}`)
    for (const id of ['b', 'c']) await tenancy.tenants.remove(id, { drop: true })
    expect(await f.hasRole('b')).toBe(false)

    await f.asSuperuser(`alter role ${f.admin} nocreaterole`)
    await expect(tenancy.tenants.create({ id: 'e' })).rejects.toThrow(new RegExp(`"${f.admin}".*CREATEROLE`))
  })

  it('lets several processes make the same roles at once, and doctor finds rights that were given by hand', async () => {
    const f = await createFleet(...servers())
    f.write([{ id: 'a' }, ...['c', 'd', 'e'].map((id) => ({ id, ...f.inSchemas }))], f.defaults())
    const tenancies = await Promise.all([f.open(), f.open(), f.open()])
    const reports = await Promise.all(tenancies.map((tenancy) => tenancy.migrate({ createDatabases: true })))
    expect(reports.flatMap(({ targets }) => targets.flatMap(({ error }) => error ?? []))).toEqual([])

    await f.asSuperuser(`grant connect on database ${f.name('a')} to public; grant pg_monitor to ${f.name('c')}`)
    await f.asSuperuser(
      `alter role ${f.name('d')} createrole; grant create on schema public to public`,
      f.name('schemas'),
    )
    const { findings } = await json(f, ['doctor'])
    expect(findings.map(({ severity, tenants }) => `${severity} ${tenants.sort()}`).sort()).toEqual([
      'warning a',
      'warning c',
      'warning c,d,e',
      'warning d',
    ])
    for (const { fix } of findings) {
      await (fix.startsWith('Run') ? command(f, ['migrate']) : f.asSuperuser(fix, f.name('schemas')))
    }
    expect((await json(f, ['doctor'])).findings).toEqual([])
  })
}
