import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

export const root = fileURLToPath(new URL('../..', import.meta.url))

const FENCE = /^( *)(`{3,})(\w*).*\n([\s\S]*?)^ *\2 *$/gm
/** A block that the reader is to save starts with the file's name. */
const FILE_NAME = /^\/\/ ([\w-]+\.(?:ts|json))\n/

function read(path) {
  const text = readFileSync(join(root, path), 'utf8')
  const blocks = [...text.matchAll(FENCE)].map(({ 3: language, 4: code, index }) => {
    const line = text.slice(0, index).split('\n').length
    const heading = [
      ...text
        .slice(0, index)
        .replace(FENCE, '')
        .matchAll(/^#+ +(.*)/gm),
    ].at(-1)?.[1]
    return { language, code, line, heading, file: FILE_NAME.exec(code)?.[1], place: `${path}:${line}` }
  })
  return { path, blocks, prose: text.replace(FENCE, '') }
}

const inDocs = readdirSync(join(root, 'docs'), { recursive: true }).filter((name) => name.endsWith('.md'))

export const pages = ['README.md', 'CONTRIBUTING.md', 'example/README.md', ...inDocs.map((name) => `docs/${name}`)]
  .filter((path) => existsSync(join(root, path)))
  .map(read)

export const pageAt = (path) => pages.find((page) => page.path === path)

export const blocksIn = (...languages) =>
  pages.flatMap(({ blocks }) => blocks.filter(({ language }) => languages.includes(language)))

/** The anchors that GitHub gives a page's headings. */
export function anchorsOf({ prose }) {
  const seen = new Map()
  return [...prose.matchAll(/^#+ +(.*)/gm)].map(([, heading]) => {
    const slug = heading
      .trim()
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-')
    const earlier = seen.get(slug) ?? 0
    seen.set(slug, earlier + 1)
    return earlier === 0 ? slug : `${slug}-${earlier}`
  })
}

export function relativeLinksOf({ prose }) {
  const links = prose.replace(/`[^`\n]*`/g, '').matchAll(/\]\(([^)\s]+)|^\[[^\]]+\]: +(\S+)|\b(?:src|href)="([^"]+)"/gm)
  return [...links]
    .map(([, inline, reference, html]) => inline ?? reference ?? html)
    .filter((link) => !/^[a-z]+:/.test(link))
}
