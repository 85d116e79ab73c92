const WIDTH = 760
const LEFT = 230
const PLOT = 400
const ROW = 22
// A longer bar is cut, so that one slow contestant does not flatten the rest.
const MOST = 2.5

// The chart brings its own background, because a page's theme need not be the system's, which is all that it can ask.
const STYLE = `
  text { font: 13px system-ui, sans-serif; fill: #1f2328 }
  .title { font-size: 15px; font-weight: 600 } .route { font-weight: 600 } .soft { fill: #59636e }
  .paper { fill: #fff } .ours { fill: #0969da } .other { fill: #afb8c1 }
  line { stroke: #1f2328 } .baseline { stroke: #59636e; stroke-dasharray: 3 3 }
  @media (prefers-color-scheme: dark) {
    text { fill: #f0f6fc } .soft { fill: #9198a1 }
    .paper { fill: #0d1117 } .ours { fill: #4493f8 } .other { fill: #59636e }
    line { stroke: #f0f6fc } .baseline { stroke: #9198a1 }
  }`

/** One bar for each contestant on each route: its CPU per request, as a multiple of the route's baseline. */
export function drawChart(routes) {
  const longest = Math.min(MOST, Math.max(...routes.flatMap(({ results }) => results.map(({ ratio }) => ratio.max))))
  const x = (ratio) => Math.round(LEFT + (Math.min(ratio, longest) / longest) * PLOT)
  const shapes = []
  let y = 56

  for (const { label, results } of routes) {
    y += 28
    shapes.push(`<text class="route" x="16" y="${y - 8}">${label}</text>`)
    const top = y
    for (const { label, ours, ratio, cpu } of results) {
      const isCut = ratio.median > longest
      shapes.push(
        `<text x="${LEFT - 8}" y="${y + 15}" text-anchor="end">${label}</text>`,
        `<rect class="${ours ? 'ours' : 'other'}" x="${LEFT}" y="${y + 3}" width="${x(ratio.median) - LEFT}" height="16"/>`,
        isCut
          ? `<path class="paper" d="M${x(longest) - 24} ${y + 20}l6 -18h5l-6 18z"/>`
          : `<line x1="${x(ratio.min)}" x2="${x(ratio.max)}" y1="${y + 11}" y2="${y + 11}"/>`,
        `<text x="${LEFT + PLOT + 50}" y="${y + 15}" text-anchor="end">${ratio.median.toFixed(2)}×</text>`,
        `<text class="soft" x="${WIDTH - 16}" y="${y + 15}" text-anchor="end">${Math.round(cpu.median)} µs</text>`,
      )
      y += ROW
    }
    shapes.push(`<line class="baseline" x1="${x(1)}" x2="${x(1)}" y1="${top}" y2="${y}"/>`)
    y += 6
  }

  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y + 10}" viewBox="0 0 ${WIDTH} ${y + 10}" role="img">
<title>Server CPU per request, for each route and contestant</title>
<style>${STYLE}
</style>
<rect class="paper" width="100%" height="100%" rx="6"/>
<text class="title" x="16" y="26">Server CPU per request: shorter is better</text>
<text class="soft" x="16" y="46">As a multiple of each route's first bar. Bars are medians; lines span all rounds.</text>
${shapes.join('\n')}
</svg>
`
}
