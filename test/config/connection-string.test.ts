import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import postgres from 'postgres'
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest'
import { parseConnectionString, readConnectionString } from '../../src/config/connection-strings/connection-string.js'
import { driverOptions } from '../../src/config/connection-strings/driver-options.js'
import { redact } from '../../src/config/connection-strings/redact.js'
import { createDatabase } from '../support/postgres.js'

afterEach(() => vi.unstubAllEnvs())

describe('a connection string', () => {
  it('gives its decoded parts, the default port and no password', () => {
    expect(parseConnectionString(' postgresql://a%40b:p@ss#@DB.test/my%20db?schema=public ')).toEqual({
      host: 'db.test',
      port: 5432,
      user: 'a@b',
      database: 'my db',
      server: 'db.test:5432',
    })
    expect(driverOptions('postgres://app:p@ss#%2F@db.test/app').password).toBe('p@ss#/')
  })

  it.each(['localhost', 'LOCALHOST.:5432', '127.1', '0x7f.0.0.1', '[::1]', '[0:0:0:0:0:0:0:1]:05432', '0.0.0.0'])(
    'knows %s for the local server',
    (host) => expect(parseConnectionString(`postgres://app@${host}/app`).server).toBe('127.0.0.1:5432'),
  )

  it.each([
    ['garbage', /not a Postgres URL/],
    ['host=db user=app password=s3cr3t', /not a Postgres URL/],
    ['postgres://app:s3cr3t/x@db/app', /%2F/],
    ['postgres://app:x@s3cr3t/y@db/app', /%2F/],
    ['postgres://app:1?s3cr3t@db/app', /%3F/],
    ['postgres://app:s3cr3t', /no user/],
    ['postgres://app:s3cr3t@/app', /no host/],
    ['postgres://app:s3cr3t@db', /no database/],
    ['postgres://app:s3cr3t@db:0/app', /port/],
    ['postgres://app:s3cr3t@one,two/app', /several hosts/],
    ['postgres://app:s3cr3t@db/app/', /after its host/],
    ['postgres://app:s3cr3t@db/app%00options', /control character/],
    [`postgres://app:s3cr3t@db/${'é'.repeat(32)}`, /63 bytes/],
    ['postgres://app@db/app?password=s3cr3t', /in its place/],
    ['postgres://app@db/app?database=other', /in its place/],
    ['postgres://app@db/app?DBName=other', /in its place/],
    ['postgres://app@db/app?host=other', /in its place/],
    ['postgres://app@db/app?user=other', /in its place/],
    ['postgres://app@db/app?options=-c%20role%3Dx', /what a tenant sees/],
    ['postgres://app@db/app?search_path=x', /"isolation": "schema"/],
    ['postgres://app@db/app?schema=x', /"isolation": "schema"/],
    ['postgres://app@db/app?tenantry.tenant_id=x', /each transaction/],
    ['postgres://app@db/app?pgbouncer=true', /"prepare": false/],
    ['postgres://app@db/app?sslmode=yes', /verify-full/],
    ['postgres://app@db/app?sslmode=require&sslmode=disable', /twice/],
  ])('%s is refused with what to write, and with no password', (url, message) => {
    expect(readConnectionString(url)).toMatch(message)
    expect(readConnectionString(url)).not.toContain('s3cr3t')
  })
})

describe("the driver's options", () => {
  const parsed = (url) => postgres(driverOptions(url)).options

  it('reach an IPv6 address and a Unix socket', () => {
    expect(parsed('postgres://app@[::1]:6543/app')).toMatchObject({ host: ['::1'], port: [6543] })
    expect(parsed('postgres://app@%2Frun%2Fpostgresql/app').path).toBe('/run/postgresql/.s.PGSQL.5432')
  })

  it('follow sslmode and its kin', () => {
    const ssl = (query) => parsed(`postgres://app@db/app?${query}`).ssl
    expect(['disable', 'require', 'verify-full'].map((mode) => ssl(`sslmode=${mode}`))).toEqual([
      false,
      'require',
      'verify-full',
    ])
    expect(ssl('sslrootcert=system')).toBe('verify-full')
    expect(ssl('sslmode=verify-full&sslrootcert=package.json')).toEqual({ ca: expect.any(Buffer) })
    expect(ssl('sslmode=verify-ca&sslrootcert=package.json')).toEqual({
      ca: expect.any(Buffer),
      checkServerIdentity: expect.any(Function),
    })
  })

  it('are the same whatever the PG* variables say', async () => {
    const { url, name } = await createDatabase()
    const comparable = () => JSON.stringify({ ...parsed(url), target_session_attrs: 0 })
    const clean = comparable()
    const names = [
      ...Object.keys(parsed(url)),
      'sslmode',
      'password',
      'appname',
      'username',
      'channelbinding',
      'requireauth',
    ]
    for (const key of names) if (key !== 'passfile') vi.stubEnv(`PG${key.toUpperCase()}`, '7')
    vi.stubEnv('PGTARGETSESSIONATTRS', 'standby')
    expect(comparable()).toBe(clean)

    const sql = postgres(driverOptions(url))
    onTestFinished(() => sql.end())
    expect([...(await sql`select current_database() as name`)]).toEqual([{ name }])
  })

  it('take no password from PGPASSWORD or a password file', async () => {
    const url = new URL((await createDatabase()).url)
    const folder = await mkdtemp(join(tmpdir(), 'tenantry-'))
    onTestFinished(() => rm(folder, { recursive: true }))
    await writeFile(join(folder, 'pgpass'), `*:*:*:*:${url.password}\n`, { mode: 0o600 })
    vi.stubEnv('PGPASSFILE', join(folder, 'pgpass'))
    vi.stubEnv('PGPASSWORD', url.password)
    url.password = ''
    const sql = postgres(driverOptions(url.href))
    onTestFinished(() => sql.end())
    await expect(sql`select 1`).rejects.toThrow(/password/i)
  })
})

describe('redact', () => {
  it.each([
    ['at postgres://app:pw@db/a and postgres://b:pw@db/b.', 'at postgres://app:***@db/a and postgres://b:***@db/b.'],
    ['postgres://app:p/w?@x@db/a', 'postgres://app:***@db/a'],
    ['postgres://app:12 p"w@db/a', 'postgres://app:***@db/a'],
    ['postgres://app@tenant:pw@db/a', 'postgres://app@tenant:***@db/a'],
    ['postgres://app@db/a?password=pw&ssl=true', 'postgres://app@db/a?password=***&ssl=true'],
    ['{"url":"postgres://app:pw@db/a","mail":"a@b"}', '{"url":"postgres://app:***@db/a","mail":"a@b"}'],
    ['postgres://app@db:5432/a of a@b', 'postgres://app@db:5432/a of a@b'],
    ['see http://localhost:3000/ or ask a@b', 'see http://localhost:3000/ or ask a@b'],
  ])('turns %s into %s', (text, safe) => expect(redact(text)).toBe(safe))
})
