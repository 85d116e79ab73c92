import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { pageAt, root } from '../docs/pages.js'

/**
 * The first sample of a page under docs, or the first under `heading`, loaded as the module that it is.
 * `undo` is a list of `[text, replacement]` that takes the recipe's point away, to show what happens without it.
 * `schema` is the file that the sample gets for `./schema.js`.
 */
export function loadRecipe(page, { heading = undefined, undo = [], schema = 'example/schema.ts' } = {}) {
  let { code } = pageAt(`docs/${page}.md`).blocks.find(
    (block) => block.language === 'ts' && (heading === undefined || block.heading === heading),
  )
  for (const [text, replacement] of undo) {
    expect(code).toContain(text)
    code = code.replaceAll(text, replacement)
  }
  // Inside the project, so that the sample finds its packages.
  const folder = mkdtempSync(join(import.meta.dirname, '.generated-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  writeFileSync(join(folder, 'schema.ts'), `export * from ${JSON.stringify(join(root, schema))}\n`)
  writeFileSync(join(folder, 'recipe.ts'), code)
  return import(join(folder, 'recipe.ts'))
}
