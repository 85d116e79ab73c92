import { type Lifetime, label, type Name } from '../lifetimes/registration.js'

export interface WiringProblem {
  /** `config` is a mistake that a resolver or `configureTenant` itself refused. */
  kind: 'lifetime' | 'missing' | 'cycle' | 'config'
  path: string[]
  /** What is wrong, with the path and the fix. */
  message: string
  /** The first tenant that it showed for. */
  tenantId: string | undefined
}

export interface GraphNode {
  name: string
  lifetime: Lifetime | 'missing'
}

export interface GraphEdge {
  from: GraphNode
  to: GraphNode
  problem?: WiringProblem['kind']
}

export interface VerifyReport {
  ok: boolean
  problems: WiringProblem[]
  /** Services that could not be built to the end, so what they ask for later is checked only when they resolve. */
  unchecked: { name: string; reason: string }[]
  graph: { nodes: GraphNode[]; edges: GraphEdge[] }
  /** The graph as a Mermaid flowchart, grouped by lifetime, with problems in red. */
  toMermaid(): string
}

interface Named {
  name: Name
  lifetime: GraphNode['lifetime']
}

/** Collects what inspections find. Several tenants show the same things, and each is kept once. */
export class Findings {
  readonly #problems = new Map<string, WiringProblem>()
  readonly #unchecked = new Map<string, string>()
  readonly #nodes = new Map<string, GraphNode>()
  readonly #edges = new Map<string, GraphEdge>()

  node({ name, lifetime }: Named): GraphNode {
    const node = this.#nodes.get(keyOf({ name, lifetime })) ?? { name: label(name), lifetime }
    this.#nodes.set(keyOf(node), node)
    return node
  }

  edge(from: Named, to: Named, problem?: WiringProblem['kind']): void {
    const key = `${keyOf(from)}\0${keyOf(to)}`
    const edge = this.#edges.get(key) ?? { from: this.node(from), to: this.node(to) }
    if (problem) edge.problem = problem
    this.#edges.set(key, edge)
  }

  /** `essence` is the part of the path that makes the problem, whichever way it was reached. */
  problem(essence: readonly Named[], problem: WiringProblem): void {
    const key = [problem.kind, ...essence.map(keyOf), problem.kind === 'config' ? problem.message : ''].join('\0')
    if (!this.#problems.has(key)) this.#problems.set(key, problem)
  }

  unchecked(name: Name, reason: string): void {
    if (!this.#unchecked.has(label(name))) this.#unchecked.set(label(name), reason)
  }

  toReport(): VerifyReport {
    const graph = { nodes: [...this.#nodes.values()], edges: [...this.#edges.values()].map((edge) => ({ ...edge })) }
    return {
      ok: this.#problems.size === 0,
      problems: [...this.#problems.values()],
      unchecked: [...this.#unchecked].map(([name, reason]) => ({ name, reason })),
      graph,
      toMermaid: () => toMermaid(graph),
    }
  }
}

export function keyOf({ name, lifetime }: Named): string {
  return `${lifetime}:${label(name)}`
}

const GROUPS: Record<GraphNode['lifetime'], string> = {
  scoped: 'Request or job',
  tenant: 'Tenant',
  singleton: 'Process',
  transient: 'Transient',
  missing: 'Not registered',
}

function toMermaid({ nodes, edges }: VerifyReport['graph']): string {
  const ids = new Map(nodes.map((node, index) => [node, `n${index}`]))
  const text = (name: string) => name.replace(/[^\w .[\]+-]/gu, (char) => `#${char.codePointAt(0)};`)
  const lines = ['flowchart LR']
  for (const [lifetime, title] of Object.entries(GROUPS)) {
    const members = nodes.filter((node) => node.lifetime === lifetime)
    if (members.length === 0) continue
    lines.push(`  subgraph ${lifetime}["${title}"]`)
    for (const node of members) lines.push(`    ${ids.get(node)}["${text(node.name)}"]`)
    lines.push('  end')
  }
  for (const { from, to, problem } of edges) {
    const arrow = problem ? `==>|${problem === 'lifetime' ? 'lifetime violation' : problem}|` : '-->'
    lines.push(`  ${ids.get(from)} ${arrow} ${ids.get(to)}`)
  }
  const marked = edges.flatMap((edge, index) => (edge.problem ? [index] : []))
  if (marked.length > 0) lines.push(`  linkStyle ${marked.join(',')} stroke:#d1242f,color:#d1242f`)
  return `${lines.join('\n')}\n`
}
