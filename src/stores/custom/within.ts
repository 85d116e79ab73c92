export async function within(timeoutMs: number, question: () => unknown): Promise<unknown> {
  let timer: NodeJS.Timeout | undefined
  const timeout = new Promise((_, reject) => {
    timer = setTimeout(() => reject(new Error(`The store gave no answer within ${timeoutMs} ms.`)), timeoutMs)
  })
  try {
    return await Promise.race([question(), timeout])
  } finally {
    clearTimeout(timer)
  }
}
