// The graph, with each agent in the colour of its state.
"use strict";

const ALL_LABELLED = 48; // In a larger graph, only the agents in trouble are named.
const LONGEST_LABEL = 16;

// A long name loses its middle, unless it would then read like another.
function labelsOf(names) {
  const half = LONGEST_LABEL / 2;
  const short = names.map((name) => {
    const letters = [...name];
    return letters.length > LONGEST_LABEL ? [...letters.slice(0, half), "…", ...letters.slice(1 - half)].join("") : name;
  });
  return short.map((label, i) => (short.indexOf(label) === short.lastIndexOf(label) ? label : names[i]));
}

const amongLinks = (pairs, names) => {
  const known = new Set(pairs.map((pair) => JSON.stringify([...pair].sort())));
  return (edge) => known.size && known.has(JSON.stringify(edge.map((i) => names[i]).sort()));
};

function missingLinks({ agents, result }) {
  if (result) return result.missing_links;
  const pairs = agents.flatMap(({ name, detoured }) => detoured.map((other) => [name, other].sort()));
  return [...new Map(pairs.map((pair) => [JSON.stringify(pair), pair])).values()];
}

class NetworkView {
  constructor(graph) {
    this.graph = graph;
    this.neighbours = neighboursOf(graph);
    this.layout = layOut(this.neighbours);
    this.labels = labelsOf(graph.names);
    this.drawn = null;
  }

  show(agents, awaited, detours, blocks) {
    const { clientWidth: width, clientHeight: height } = byId("canvas");
    const wanted = JSON.stringify([width, height, awaited, detours, blocks, agents.map((agent) => agent.state)]);
    if (wanted === this.drawn || !width) return;
    this.drawn = wanted;
    const { names, edges } = this.graph;
    const radius = Math.max(2.5, Math.min(13, Math.min(width, height) / (7.5 * Math.sqrt(names.length))));
    const points = this.fitted(width, height, radius);
    const troubled = agents.map(({ name, state }) => TROUBLE.includes(state) || awaited.includes(name));
    const cut = ([i, j]) => agents[i].state === "lost" || agents[j].state === "lost";
    const [detoured, blocked] = [amongLinks(detours, names), amongLinks(blocks, names)];
    const path = (some) => some.map(([i, j]) => `M${points[i]}L${points[j]}`).join("");
    const thickness = Math.max(0.15, Math.min(1.6, 14 / Math.sqrt(edges.length)));
    // The agents in trouble are drawn last, on top.
    const order = [...names.keys()].sort((i, j) => troubled[i] - troubled[j]);
    const sized = (i) => (troubled[i] ? Math.max(radius, 6.5) : radius);
    const svg = byId("graph");
    svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
    svg.replaceChildren(
      shape("path", {
        class: "links",
        d: path(edges.filter((edge) => !cut(edge) && !detoured(edge) && !blocked(edge))),
        "stroke-width": thickness,
      }),
      shape("path", {
        class: "links detoured",
        d: path(edges.filter((edge) => !cut(edge) && detoured(edge) && !blocked(edge))),
        "stroke-width": Math.max(thickness, 1.2),
      }),
      shape("path", { class: "links blocked", d: path(edges.filter(blocked)), "stroke-width": 2.5 }),
      shape("path", {
        class: "links cut",
        d: path(edges.filter(cut)),
        "stroke-width": Math.max(thickness, 0.6),
      }),
      ...order.map((i) => this.node(agents[i], points[i], sized(i), awaited.includes(names[i]))),
    );
    const labelled = order.reverse().filter((i) => troubled[i] || names.length <= ALL_LABELLED);
    const taken = points.map(([x, y], i) => [x - sized(i), y - sized(i), x + sized(i), y + sized(i)]);
    for (const i of labelled.slice(0, names.length <= ALL_LABELLED ? ALL_LABELLED : 12)) {
      this.label(i, points, sized(i) + (troubled[i] ? 7 : 4), troubled[i], taken, [width, height]);
    }
  }

  // The layout in pixels, with room at the sides for names.
  fitted(width, height, radius) {
    const { names } = this.graph;
    const longest = Math.max(...this.labels.map((label) => label.length));
    const side = radius + (names.length <= ALL_LABELLED ? Math.min(width / 8, 12 + 6.5 * longest) : 14);
    const room = [width - 2 * side, height - 2 * (radius + 22)];
    const ranges = [0, 1].map((axis) => {
      const values = this.layout.map((point) => point[axis]);
      return [Math.min(...values), Math.max(...values)];
    });
    const scales = ranges.map(([low, high], axis) => room[axis] / Math.max(high - low, 1e-6));
    const even = Math.min(...scales, names.length <= 4 ? 150 : Infinity);
    // A circle stays a circle. Other shapes may stretch, to use the room that there is.
    const round = this.layout.every(([x, y]) => Math.abs(Math.hypot(x, y) - 1) < 1e-9 || (!x && !y));
    const scale = scales.map((each) => Math.min(each, even * (round ? 1 : 1.7)));
    return this.layout.map((point) =>
      [width, height].map((extent, axis) => {
        const centred = point[axis] - (ranges[axis][0] + ranges[axis][1]) / 2;
        return Math.round(10 * (extent / 2 + centred * scale[axis])) / 10;
      }),
    );
  }

  node({ name, state }, point, radius, awaited) {
    const arm = radius * 0.36;
    return shape(
      "g",
      { class: awaited ? "agent awaited" : "agent", "data-state": state, transform: `translate(${point})` },
      shape("title", {}, `${name}: ${STATES[state]}`),
      shape("circle", { class: "halo", r: radius + 5 }),
      shape("circle", { class: "dot", r: radius }),
      shape("path", { class: "cross", d: `M${-arm},${-arm}L${arm},${arm}M${arm},${-arm}L${-arm},${arm}` }),
    );
  }

  // A name goes on the free side that is furthest from the agent's links. With no free side it is left
  // to the tooltip, unless the agent is in trouble.
  label(i, points, gap, troubled, taken, [width, height]) {
    const text = shape("text", { class: troubled ? "name trouble" : "name" }, this.labels[i]);
    byId("graph").append(text);
    const [halfWidth, halfHeight] = [text.getComputedTextLength() / 2, 6.5];
    const [x, y] = points[i];
    const links = this.neighbours[i].map((j) => Math.atan2(points[j][1] - y, points[j][0] - x));
    const crowding = (angle) => Math.max(-1, ...links.map((link) => Math.cos(angle - link)));
    const boxes = Array.from({ length: 24 }, (_, step) => (step * Math.PI) / 12)
      .sort((a, b) => crowding(a) - crowding(b))
      .map((angle) => {
        const reach = (part, half) => gap * part + half * Math.max(-1, Math.min(1, 2 * part));
        const [cx, cy] = [x + reach(Math.cos(angle), halfWidth), y + reach(Math.sin(angle), halfHeight)];
        return [cx - halfWidth, cy - halfHeight, cx + halfWidth, cy + halfHeight];
      })
      .filter(([left, top, right, bottom]) => left >= 0 && top >= 0 && right <= width && bottom <= height);
    const overlap = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];
    const free = boxes.find((box) => taken.every((other, j) => j === i || !overlap(box, other)));
    const box = free ?? (troubled ? boxes[0] : undefined);
    if (!box) return text.remove();
    taken.push([box[0] - 3, box[1], box[2] + 3, box[3]]);
    text.setAttribute("x", box[0]);
    text.setAttribute("y", box[3] - 2);
  }
}

function showLegend(agents) {
  const legend = byId("legend");
  Object.entries(STATES).forEach(([state, words], place) => {
    const item = legend.children[place] ?? legend.appendChild(element("li"));
    const number = agents.filter((agent) => agent.state === state).length;
    setState(item, state);
    setText(item, number ? `${count(number)} ${words}` : words);
    item.classList.toggle("none", !number);
  });
}
