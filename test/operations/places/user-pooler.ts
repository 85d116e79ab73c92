import { connect, createServer, type Socket } from 'node:net'
import { onTestFinished } from 'vitest'

/**
 * A pooler on loopback that picks the server by a suffix of the user name, and takes the suffix off. `routes` gives each
 * suffix a `port`, and maybe the real `database`. A suffix that it lacks has its connection closed.
 */
export async function userPooler(routes) {
  const sockets = new Set<Socket>()
  const logins = []
  const server = createServer((client) => {
    sockets.add(client.on('error', () => {}))
    client.once('data', (startUp) => {
      const words = startUp.subarray(8, -2).toString().split('\0')
      const [user, database] = ['user', 'database'].map((key) => words.indexOf(key) + 1)
      const [role, suffix] = words[user].split('.')
      const route = routes[suffix]
      logins.push(suffix)
      if (!route) return client.destroy()
      words[user] = role
      words[database] = route.database ?? words[database]
      const rewritten = Buffer.concat([startUp.subarray(0, 8), Buffer.from(`${words.join('\0')}\0\0`)])
      rewritten.writeInt32BE(rewritten.length)
      const upstream = connect(route.port, '127.0.0.1').on('error', () => client.destroy())
      sockets.add(upstream.setNoDelay())
      upstream.write(rewritten)
      client.setNoDelay().pipe(upstream).pipe(client)
    })
  })
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve))
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
    server.close()
  })
  const { port } = server.address() as { port: number }
  const through = (url, suffix) => url.replace(/\/\/([^:]*)(.*):\d+\//, `//$1.${suffix}$2:${port}/`)
  return { through, logins }
}
